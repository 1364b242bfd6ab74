"""Poses, places on the Earth, and time."""
