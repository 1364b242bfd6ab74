"""A sliding window of keyframes, tied by IMU preintegration and by ground, edge and plane factors (Chen et al.)."""
