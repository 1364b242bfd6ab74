"""Aligning a cloud with a map, and judging how well it fits and how well it is constrained."""
