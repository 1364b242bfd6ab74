"""A scan thinned to the point budget, and the same points placed in the world."""

from typing import NamedTuple

import numpy as np

from loopline_odometry.kernels.deskew import place_points
from loopline_shared.arrays import Array
from loopline_shared.kernels.thinning import thin
from loopline_shared.messages import Scan
from loopline_shared.settings import OdometrySettings
from loopline_shared.tune import T

_SMALLEST_CELL, _LARGEST_CELL = T("mincell", 0.08), 1.5


class Placed(NamedTuple):
    points: Array
    times: Array
    lifts: Array  # how each point moves as its beam is raised
    origin: Array  # the LiDAR at the sweep's end
    elevation: float


class Sweep(NamedTuple):
    stamp: int
    points: Array
    times: Array  # seconds from the stamp
    intensity: Array
    span: float
    cell: float  # the spacing it was thinned to, which measures the scene

    def subset(self, chosen: Array) -> "Sweep":
        points = self.points.take(chosen, axis=0)
        return self._replace(points=points, times=self.times.take(chosen), intensity=self.intensity.take(chosen))

    def place(self, poses: Array, elevation: float) -> Placed:
        points, lifts = place_points(self.points, self.times, poses, self.span, elevation)
        return Placed(points, self.times, lifts, poses[-1, :, 3].copy(), elevation)


def whole_sweep(scan: Scan, cell: float = 0.0) -> Sweep:
    zeros = np.zeros(len(scan.points), np.float32)
    times = zeros if scan.offsets is None else scan.offsets
    span = max(-float(times.min(initial=0)), 1e-3)
    return Sweep(scan.stamp, scan.points, times, zeros if scan.intensity is None else scan.intensity, span, cell)


class Thinner:
    """Steers the cell size so that a corridor and a motorway both yield about the same number of points."""

    def __init__(self, settings: OdometrySettings) -> None:
        self._settings = settings
        self._cell = 0.3
        self._passes = 5  # the first scan finds its size by itself

    def __call__(self, scan: Scan) -> Sweep:
        for _ in range(self._passes):
            cell = self._cell
            kept = thin(scan.points, cell, self._settings.min_range, self._settings.max_range)
            if len(kept) > 100:  # a covered sensor says nothing about the scene
                growth = (len(kept) / self._settings.points) ** 0.5
                self._cell = min(max(cell * growth, _SMALLEST_CELL), _LARGEST_CELL)
                self._passes = 1
        return whole_sweep(scan, cell).subset(kept)
