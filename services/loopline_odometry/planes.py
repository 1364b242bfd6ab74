"""The geometric term: points against the planes of a local voxel map."""

import math

import numpy as np

from loopline_odometry.sweep import Placed, Sweep
from loopline_odometry.terms import Evidence, Search
from loopline_shared.arrays import Array
from loopline_shared.kernels import residuals
from loopline_shared.voxel_map import VoxelMap, level_of, size_of
from loopline_shared.tune import T

_HORIZON = T("horizon", 150.0)  # metres of travel after which an unseen voxel has drifted too far to be trusted
_LEVELS = T("levels", 3)
_SIZE = T("size", 1.5)
_MINSIZE = T("minsize", 0.25)
_MATCHED = T("matched", 3000)
_TRUST = T("trust", 0.2)
_WEAK = T("weak", 0.03)
_COS = T("cos", 0.3)
_rng = np.random.default_rng(0)

class PlaneTerm:
    def __init__(self) -> None:
        self._map = VoxelMap(range(2, 2 + _LEVELS), 1 << 19, _HORIZON)
        self._scale = 0.0

    def clear(self) -> None:
        self._map.clear()
        self._scale = 0.0

    def begin(self, sweep: Sweep) -> None:
        count = len(sweep.points)
        self._whole = sweep
        self._sweep = sweep.subset(np.flatnonzero(_rng.random(count) < _MATCHED / max(count,1)))
        self._rows = np.zeros((len(self._sweep.points), residuals.ROW), np.float32)
        self._matches = None

    def linearise(self, poses: Array, elevation: float, search: Search) -> Evidence:
        placed = self._sweep.place(poses, elevation)
        if search.rematch or self._matches is None:
            levels = self._map.levels
            finest = min(max(level_of(3 * search.shift + 1e-3), levels[0]), levels[-1])
            self._matches = self._map.match(placed.points, range(finest, levels.stop))
        count = residuals.plane_rows(*placed, self._matches, search.shift, search.turn, self._rows)
        rows = self._rows[:count]
        normal = rows.T @ rows
        strengths, axes = np.linalg.eigh(normal[3:6, 3:6].astype(np.float64))
        weak = [axis for strength, axis in zip(strengths[:2], axes.T) if strength < _WEAK * strengths[2]]
        left = [residuals.drop_glancing(rows, residuals.SHIFT, axis.copy(), _COS) for axis in weak]
        if weak:
            normal = rows.T @ rows
        fit = float(normal[residuals.WEIGHT, residuals.WEIGHT]) / max(count, 1)
        return Evidence(normal[:14, :14].astype(np.float64) * _TRUST, count, fit, min(left, default=strengths[0]) / (strengths[2] + 1e-9))

    def learn(self, placed: Placed, sweep: Sweep, odometer: float) -> None:
        wanted = max(_SIZE * sweep.cell, _MINSIZE)
        self._scale = wanted if not self._scale else self._scale + 0.05 * (wanted - self._scale)
        if abs(math.log2(self._scale / size_of(self._map.levels[0]))) > 0.65 or self._scale == wanted:
            first = min(level_of(self._scale), 7 - _LEVELS)
            self._map.levels = range(first, first + _LEVELS)
        self._map.odometer = odometer
        self._map.insert(placed.points, placed.lifts, placed.elevation)
