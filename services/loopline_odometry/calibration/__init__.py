"""Finds the gross errors in the IMU's model, which the filter cannot refine away."""
