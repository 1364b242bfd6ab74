"""Finds planes, lines and their groups by the PCA of neighbourhoods."""
