"""Builds map tiles for the viewer and for other clients."""
