"""Holds the compiled inner loops. The tests check each against a plain NumPy version."""
