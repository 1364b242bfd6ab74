"""Reads a dense map from its COPC file, one octree node at a time, and places it in the map frame."""
