"""Makes the dense map: a second pass over the recording, which places every point."""
