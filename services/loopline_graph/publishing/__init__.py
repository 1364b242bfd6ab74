"""Turns the graph into what other services read: poses in the map frame, and editions."""
