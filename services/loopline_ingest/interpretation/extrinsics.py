"""Chooses the extrinsics of the IMU and the GNSS antenna: from the settings, or else from the recording."""

import numpy as np

from loopline_ingest.recording import Notes
from loopline_shared.arrays import Array
from loopline_shared.config.settings import InputSettings
from loopline_shared.geometry.se3 import from_row, to_row


def choose_antenna(recorded: Array | None, settings: InputSettings, notes: Notes) -> Array:
    """Returns the antenna's (3,) lever arm, in metres in the LiDAR frame. `recorded` is (4, 4) lidar_from_antenna."""
    if settings.gnss_antenna is not None:
        antenna, source = np.array(settings.gnss_antenna), "from input.gnss_antenna"
    elif recorded is not None:
        antenna, source = recorded[:3, 3], "from the recording"
    else:
        antenna, source = np.zeros(3), "as no transform is given"
    notes.chose(
        "GNSS antenna", f"{(antenna.round(3) + 0.0).tolist()} in the LiDAR frame, {source}", "input.gnss_antenna"
    )
    return antenna


def choose_extrinsics(recorded: Array | None, source: str, settings: InputSettings, notes: Notes) -> Array | None:
    """Returns (4, 4) imu_from_lidar in metres, or None if it is unknown.

    `recorded` is the recording's own value, and `source` names where that was found or looked for.
    """
    if settings.imu_from_lidar is not None:
        recorded, source = from_row(settings.imu_from_lidar), "input.imu_from_lidar"
    if recorded is None:
        notes.warn(
            f"no LiDAR-IMU transform in {source}; starting from the identity. "
            "If you know it, use --set input.imu_from_lidar=[x,y,z,qx,qy,qz,qw]"
        )
    else:
        notes.chose(
            "imu_from_lidar", f"{(np.round(to_row(recorded), 4) + 0.0).tolist()} from {source}", "input.imu_from_lidar"
        )
    return recorded
