"""Writes a Cloud Optimized Point Cloud: a LAZ file whose chunks are the nodes of an octree."""
