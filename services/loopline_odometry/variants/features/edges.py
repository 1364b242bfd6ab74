"""Edge points against the lines that earlier ones form, and flat points against the planes of a voxel map."""

from collections import deque

import numpy as np

from loopline_odometry.local_map.interface import Residuals, SearchWidth
from loopline_odometry.local_map.planes import PlaneMap
from loopline_odometry.preprocessing.sweep import PlacedSweep, Sweep
from loopline_odometry.variants.features.curvature import classify_points
from loopline_odometry.variants.features.thresholds import LINES
from loopline_shared.arrays import Array
from loopline_shared.kernels.downsampling import downsample
from loopline_shared.messages import Scan
from loopline_shared.pointcloud.features.groups import tree_of
from loopline_shared.pointcloud.intensity_calibration import IntensityCalibration
from loopline_shared.registration.feature_residuals import to_nearest_lines


class LineMap:
    """The edge points of recent sweeps, in the world. Its methods are those of PlaneMap."""

    def __init__(self) -> None:
        self._kept: deque[Array] = deque(maxlen=LINES.sweeps)
        self._tree, self._odometer = tree_of(np.zeros((0, 3))), -np.inf

    def set_sweep(self, edges: Sweep) -> None:
        self._sweep = edges

    def residuals(self, poses: Array, search: SearchWidth) -> Residuals:
        placed = self._sweep.place(poses)
        if search.rematch:
            self._matches = to_nearest_lines(
                placed.points, np.arange(len(placed.points)), self._tree, LINES.reach + search.translation
            )
        return self._matches.rows(placed.points, placed.times, placed.origin, search.translation, search.rotation)

    def insert(self, placed: PlacedSweep, odometer: float) -> None:
        if odometer - self._odometer > LINES.stride or len(self._kept) < LINES.first_sweeps:
            self._kept.append(placed.points)
            points = np.concatenate(self._kept)
            spread = downsample((points - placed.origin).astype(np.float32), LINES.cell, 0.0, LINES.radius)
            self._tree, self._odometer = tree_of(points[spread]), odometer


class EdgePlaneMap(PlaneMap):
    """A local map of planes and lines. A sweep's features are the indices of its flat points, and of its edges."""

    def __init__(self, budget: int, reflectance: str) -> None:
        super().__init__(budget)
        self._reflectance = reflectance
        self._calibration = IntensityCalibration()

    def clear(self) -> None:
        super().clear()
        self._lines = LineMap()

    def prepare(self, scan: Scan, kept: Array) -> Sweep:
        classes = classify_points(scan, self._reflectance, self._calibration)
        flat, edges = classes.flat_among(kept), classes.edges_or_poles(scan, kept)
        features = flat, len(kept) + np.arange(len(edges))
        return Sweep.of(scan, np.concatenate([kept, edges]))._replace(features=features)

    def set_sweep(self, sweep: Sweep) -> None:
        self._flat, self._edges = sweep.features[:2]
        super().set_sweep(sweep.subset(self._flat))
        self._lines.set_sweep(sweep.subset(self._edges))

    def residuals(self, poses: Array, search: SearchWidth) -> list[Residuals]:
        return [
            *super().residuals(poses, search),
            self._lines.residuals(poses, search),
        ]

    def find_moving_surfaces(self, placed: PlacedSweep, up: Array | None) -> float:
        return 0.0  # the papers have no such test

    def insert(self, placed: PlacedSweep, odometer: float) -> None:
        super().insert(placed.subset(self._flat), odometer)
        self._lines.insert(placed.subset(self._edges), odometer)
