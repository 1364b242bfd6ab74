"""What the columns of an IMU, GNSS or scan table mean, in the spellings that real tools write."""
