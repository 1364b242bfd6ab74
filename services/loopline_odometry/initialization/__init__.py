"""Starts the filter on a rig that may be moving, turning and tilted."""
