"""Holds the simulator's compiled inner loops."""
