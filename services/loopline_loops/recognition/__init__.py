"""Proposes earlier keyframes that may be the same place."""
