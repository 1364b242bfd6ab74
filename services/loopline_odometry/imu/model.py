"""How an IMU's readings relate to the LiDAR's motion."""

from typing import NamedTuple

import numpy as np

from loopline_shared.arrays import Array


class ImuModel(NamedTuple):
    """What the filter must be told, because it only refines small errors."""

    rotation: Array  # 3 x 3 imu_from_lidar
    time_offset: float = 0.0  # seconds: the IMU's clock minus the LiDAR's
    gyro_bias: Array = np.zeros(3)  # rad/s
    rate_scale: float = 1.0  # turns the gyro's readings into rad/s
    force_scale: float = 1.0  # -1 for a reversed accelerometer, and 0 for one that cannot be used
