"""Planes, lines and their groups, found by the PCA of neighbourhoods."""
