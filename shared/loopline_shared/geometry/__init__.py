"""Handles poses, positions on the Earth, and time."""
