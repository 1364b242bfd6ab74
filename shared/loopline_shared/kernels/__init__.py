"""Compiled inner loops. Each is checked against a plain NumPy version in the tests."""
