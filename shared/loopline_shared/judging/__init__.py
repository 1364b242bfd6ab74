"""Judges a map by its points, for the verdict of a result and for upkeep."""
