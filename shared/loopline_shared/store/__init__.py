"""Keeps the map in Redis, and gives services their views of it."""
