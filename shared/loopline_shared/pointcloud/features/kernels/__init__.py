"""Compiled loops of the shapes. They have a folder of their own, so they compile only for a preset."""
