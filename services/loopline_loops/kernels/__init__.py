"""Compiled inner loops of loop detection."""
