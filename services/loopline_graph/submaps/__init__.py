"""Holds the graph of rigid submaps as plain data, and what can be done with it short of solving."""
