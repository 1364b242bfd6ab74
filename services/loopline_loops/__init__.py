"""Finds places that were seen before, and the exact pose between the two visits."""
