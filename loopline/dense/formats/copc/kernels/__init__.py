"""Holds the compiled loops that build an octree."""
