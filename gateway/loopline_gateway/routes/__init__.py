"""Defines the HTTP routes, with one file for each group."""
