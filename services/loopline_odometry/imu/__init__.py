"""The IMU's samples, and the model that corrects them."""
