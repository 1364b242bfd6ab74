"""Converts any source into time-ordered Scan, Imu and Fix messages. No other package knows about vendors."""
