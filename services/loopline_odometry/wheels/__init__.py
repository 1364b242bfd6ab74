"""Uses wheel odometry: its readings, their calibration against the LiDAR, and the gate against slip."""
