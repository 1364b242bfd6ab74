"""Compiled inner loops of odometry."""
