"""Map tiles for the viewer and for other clients."""
