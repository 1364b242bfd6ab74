"""Finds a result's recording, and reads its scans again as odometry timed them."""
