"""Joins a live ROS 2 graph: reads its sensors, and publishes what RViz and Nav2 need."""
