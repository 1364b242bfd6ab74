"""Holds the compiled loops that build map tiles and search them."""
