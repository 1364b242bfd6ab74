"""Reads and writes tables and trajectories as people save them."""
