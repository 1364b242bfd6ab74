"""Reads recordings that are kept as folders of files."""
