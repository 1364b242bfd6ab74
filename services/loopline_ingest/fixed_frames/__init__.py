"""Detects clouds that are in a fixed frame such as odom or map, and transforms them back to the sensor frame."""
