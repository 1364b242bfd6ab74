"""Settles the LiDAR-IMU transform: the user's, else the recording's, else none."""

import numpy as np

from loopline_ingest.recording import Notes
from loopline_shared.arrays import Array
from loopline_shared.geometry import from_row, to_row
from loopline_shared.settings import InputSettings


def choose_mount(recorded: Array | None, source: str, settings: InputSettings, notes: Notes) -> Array | None:
    """`source` names where the recording's transform is, or should have been."""
    if settings.imu_from_lidar is not None:
        recorded, source = from_row(settings.imu_from_lidar), "input.imu_from_lidar"
    if recorded is None:
        notes.warn(
            f"no LiDAR-IMU transform in {source}; starting from the identity. "
            "If you know it, use --set input.imu_from_lidar=[x,y,z,qx,qy,qz,qw]"
        )
    else:
        notes.chose("imu_from_lidar", f"{(np.round(to_row(recorded), 4) + 0.0).tolist()} from {source}")
    return recorded
