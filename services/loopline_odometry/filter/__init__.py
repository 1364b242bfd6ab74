"""The iterated error-state Kalman filter. docs/estimator.md has its equations."""
