"""Reads the file formats of ROS bags: ROS 1, sqlite3 and MCAP."""
