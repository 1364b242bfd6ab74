"""Finds the pose between two submaps. Every pose here is old_from_new (4, 4), between their level frames."""
