"""What an estimator says about one scan."""

from dataclasses import dataclass

from loopline_odometry.sweep import Placed
from loopline_shared.arrays import Array
from loopline_shared.messages import Tracking


@dataclass(frozen=True, slots=True)
class Estimate:
    stamp: int
    odom_from_lidar: Array
    covariance: Array  # against the local map: rotation then translation, in the LiDAR frame
    velocity: Array  # in the odom frame
    tracking: Tracking
    up: Array | None  # in the LiDAR frame
    up_sigma: float
    placed: Placed  # the deskewed points, in the frame of the estimator's own map
    world_from_lidar: Array  # the same pose in that frame
    intensity: Array
    starts_run: bool = False
