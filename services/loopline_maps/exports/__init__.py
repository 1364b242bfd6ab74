"""Writes a whole map in the formats that other tools read."""
