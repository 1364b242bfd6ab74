"""Turns any source into time-ordered Scan, Imu and Fix messages. Knowledge of vendors ends here."""
