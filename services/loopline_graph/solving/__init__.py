"""Solves parts of the graph, and refines keyframes on the planes that they share."""
