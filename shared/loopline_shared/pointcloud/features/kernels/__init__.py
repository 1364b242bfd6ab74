"""Holds the compiled loops of the features. In a folder of their own, they compile only for a preset."""
