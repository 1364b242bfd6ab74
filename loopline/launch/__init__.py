"""Starts the services and an embedded store as child processes, and leaves none behind."""
