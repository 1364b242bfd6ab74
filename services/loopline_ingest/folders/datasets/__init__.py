"""Reads public datasets in their own folder layouts."""
