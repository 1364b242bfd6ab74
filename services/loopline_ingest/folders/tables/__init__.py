"""Interprets the columns of IMU, GNSS and scan tables, in the spellings that real tools write."""
