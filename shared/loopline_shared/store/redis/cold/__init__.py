"""Moves older clouds and labels out of Redis into packs, reads them there, and deletes the packs that nothing uses."""
