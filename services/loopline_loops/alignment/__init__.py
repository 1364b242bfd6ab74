"""Finds the pose between two submaps."""
