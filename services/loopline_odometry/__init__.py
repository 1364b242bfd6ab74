"""Estimates a smooth pose from scans and an IMU, and emits keyframes."""
