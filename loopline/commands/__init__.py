"""Implements the commands, with one file for each."""
