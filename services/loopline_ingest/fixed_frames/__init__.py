"""Clouds that were moved into a frame such as odom or map: noticing them, and moving them back."""
