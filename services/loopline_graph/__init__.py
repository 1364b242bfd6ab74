"""Keeps the pose graph, and publishes the poses and corrections that follow from it."""
