"""Finds a robot that does not know where in the map it is."""
