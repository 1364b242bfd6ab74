"""Keyframes on their way to the server."""
