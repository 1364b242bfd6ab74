"""Recordings kept as folders of files."""
