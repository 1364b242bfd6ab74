"""Aligns a cloud with a map, and judges how well it fits and how well it is constrained."""
