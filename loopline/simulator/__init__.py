"""Simulates a LiDAR and an IMU in a world of boxes, for the demo and the tests."""
