"""Writes, guards and judges the result folder."""
