"""Turns a saved map or a point cloud into the tiles in which a robot localizes."""
