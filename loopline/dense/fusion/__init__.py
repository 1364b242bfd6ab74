"""Fuses placed points into a clean, sharp cloud, tile by tile."""
