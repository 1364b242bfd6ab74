"""Edge points against the lines that earlier ones form, and flat points against the planes of a voxel map."""

from collections import deque

import numpy as np

from loopline_odometry.local_map.interface import SearchWidth
from loopline_odometry.local_map.planes import PlaneMap
from loopline_odometry.preprocessing.sweep import FEWEST_POINTS, PlacedSweep, Sweep
from loopline_odometry.variants.features.curvature import sort_points
from loopline_shared.arrays import Array
from loopline_shared.kernels.downsampling import downsample
from loopline_shared.messages import Scan
from loopline_shared.pointcloud.features.groups import tree_of
from loopline_shared.registration.feature_residuals import to_nearest_lines

STRIDE = 0.5  # metres of travel between the sweeps that a feature map keeps
_SWEEPS, _CELL, _REACH = 20, 0.15, 1.0


class LineMap:
    def __init__(self) -> None:
        self._kept: deque[Array] = deque(maxlen=_SWEEPS)
        self._tree, self._odometer = tree_of(np.zeros((0, 3))), -np.inf

    def begin(self, edges: Sweep) -> None:
        self._sweep = edges

    def rows(self, poses: Array, beam_intrinsics: Array, search: SearchWidth) -> tuple[Array, Array]:
        placed = self._sweep.place(poses, beam_intrinsics)
        if search.rematch:
            self._ties = to_nearest_lines(
                placed.points, np.arange(len(placed.points)), self._tree, _REACH + search.shift
            )
        return self._ties.rows(placed.points, placed.times, placed.origin, search.shift, search.turn)

    def learn(self, placed: PlacedSweep, odometer: float) -> None:
        if odometer - self._odometer > STRIDE or len(self._kept) < 3:
            self._kept.append(placed.points)
            points = np.concatenate(self._kept)
            spread = downsample((points - placed.origin).astype(np.float32), _CELL, 0.0, 1e4)
            self._tree, self._odometer = tree_of(points[spread]), odometer


class EdgePlaneMap(PlaneMap):
    """A sweep's features are the indices of its flat points, and of its edges."""

    def __init__(self, budget: int, reflectance: str) -> None:
        super().__init__(budget)
        self._reflectance = reflectance

    def clear(self) -> None:
        super().clear()
        self._lines = LineMap()

    def prepare(self, scan: Scan, kept: Array) -> Sweep:
        is_flat, edges = sort_points(scan, self._reflectance)
        flat = np.flatnonzero(is_flat[kept])
        features = flat if len(flat) >= FEWEST_POINTS else np.arange(len(kept)), len(kept) + np.arange(len(edges))
        return Sweep.of(scan, np.concatenate([kept, edges]))._replace(features=features)

    def begin(self, sweep: Sweep) -> None:
        self._flat, self._edges = sweep.features[:2]
        super().begin(sweep.subset(self._flat))
        self._lines.begin(sweep.subset(self._edges))

    def rows(self, poses: Array, beam_intrinsics: Array, search: SearchWidth) -> list[tuple[Array, Array]]:
        return [*super().rows(poses, beam_intrinsics, search), self._lines.rows(poses, beam_intrinsics, search)]

    def review_motion(self, placed: PlacedSweep, up: Array | None) -> float:
        return 0.0  # the papers have no such test

    def learn(self, placed: PlacedSweep, odometer: float) -> None:
        super().learn(placed.subset(self._flat), odometer)
        self._lines.learn(placed.subset(self._edges), odometer)
