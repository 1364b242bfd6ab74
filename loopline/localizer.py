"""Localizes in a saved map on NumPy arrays, with no services."""

from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from loopline.api import Odometry, Pose
from loopline.arguments import make_fix, make_initial_pose
from loopline.localizing.sources import tiles_of
from loopline_odometry.estimate import Estimate, Motion
from loopline_odometry.localization.localizer import MapLocalizer
from loopline_odometry.localization.prior_map import PriorMap
from loopline_shared.arrays import Array
from loopline_shared.errors import InputError


@dataclass(frozen=True)
class LocalizedPose(Pose):
    """Holds a pose with its status. Only if that is `localized` are matrix, velocity and covariance the map's."""

    status: Literal["localized", "not localized"]
    odom_from_lidar: Array  # 4 x 4; it drifts, and never jumps
    match_age: float | None  # seconds since a scan last matched the map; None if none has
    match_distance: float | None  # metres travelled since then


class Localizer(Odometry):
    """Finds the LiDAR in a map, and follows it there. Give it samples and scans as you would to `Odometry`."""

    _levels_by_scene = True  # the search needs the vertical, also without an IMU

    def __init__(
        self,
        map_folder: str | PathLike[str],
        imu_from_lidar: ArrayLike | None = None,
        settings: Mapping[str, Any] | None = None,
    ) -> None:
        """`map_folder` is a result of `loopline run`, or a PCD, PLY, LAS or LAZ file in metres. It is only read."""
        super().__init__(imu_from_lidar, settings)
        if (tiles := tiles_of(Path(map_folder).expanduser()).open()) is None:
            raise InputError(f"the tiles of {map_folder} cannot be read")
        self._localizer = MapLocalizer(PriorMap(tiles), self._settings.map.hint)

    def set_pose(self, matrix: ArrayLike, position_sigma: float = 1.0, heading_sigma: float = 0.5) -> None:
        """Says about where the next scan is: a 4 x 4 map_from_lidar, with sigmas in metres and radians."""
        self._localizer.set_pose(make_initial_pose(matrix, position_sigma, heading_sigma))

    def add_fix(
        self, time: float, latitude: float, longitude: float, altitude: float, sigma: ArrayLike = (3, 3, 6)
    ) -> None:
        """Adds a GNSS fix, to narrow the search in a georeferenced map. `sigma` (3) is metres east, north and up."""
        self._localizer.pose_priors.add_fix(make_fix(time, latitude, longitude, altitude, sigma))

    def _accept(self, estimate: Estimate) -> Pose:
        self._localizer.add(estimate)
        return super()._accept(estimate)

    def _pose(self, motion: Motion) -> LocalizedPose:
        known = self._localizer.localization(motion)
        if known.map_from_odom is not None and known.covariance is not None:
            pose = super()._pose(motion.transformed(known.map_from_odom)._replace(covariance=known.covariance))
        else:
            pose = super()._pose(motion)
        return LocalizedPose(
            **vars(pose),
            status="not localized" if known.map_from_odom is None else "localized",
            odom_from_lidar=np.array(motion.odom_from_lidar),
            match_age=known.match_age,
            match_distance=known.match_distance,
        )
