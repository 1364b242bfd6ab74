"""The hot loops of fusion."""
