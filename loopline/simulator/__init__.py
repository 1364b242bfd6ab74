"""A small LiDAR and IMU simulator, for the demo and the tests."""
