"""Holds the numba kernels of the occupancy grid."""
