"""Keeps a robot's last pose on its disk, for after a reboot."""

import logging
from pathlib import Path

import numpy as np

from loopline_odometry.localization.thresholds import LAST_POSE
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import from_row, separation, to_row
from loopline_shared.store.packs.storage import write_durably

log = logging.getLogger("localization")


class LastPose:
    """Holds map_from_lidar in a file, as one row of x, y, z, qx, qy, qz, qw."""

    def __init__(self, path: Path) -> None:
        self._path, self._has_warned = path, False
        self.pose = self._read()

    def keep(self, pose: Array | None) -> None:
        """Writes a 4 x 4 pose unless the robot has stood still, or forgets it for None. It waits for the disk."""
        if pose is None and self.pose is None:
            return
        if pose is not None and self.pose is not None:
            metres, radians = separation(pose, self.pose)
            if metres < LAST_POSE.least_metres and radians < LAST_POSE.least_radians:
                return
        self.pose = pose
        try:
            write_durably(self._path, b"" if pose is None else " ".join(map(str, to_row(pose).tolist())).encode())
        except OSError as error:
            if not self._has_warned:
                log.warning("cannot keep the last pose in %s: %s", self._path, error.strerror)
            self._has_warned = True

    def _read(self) -> Array | None:
        try:
            row = np.array(self._path.read_bytes().split(), float)
            return from_row(row) if row.shape == (7,) and np.isfinite(row).all() else None
        except (OSError, ValueError):  # the search needs no last pose
            return None
