"""Reads ROS bags and live topics, and publishes results, without a ROS install."""
