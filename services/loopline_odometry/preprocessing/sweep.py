"""A scan thinned to the point budget, and the same points placed in the world."""

from typing import Any, NamedTuple

import numpy as np

from loopline_odometry.kernels.deskew import place_points
from loopline_shared.arrays import Array
from loopline_shared.kernels.downsampling import downsample
from loopline_shared.messages import Scan

FEWEST_POINTS = 100  # fewer is a covered sensor
_FEWEST_CELLS = 20


class PlacedSweep(NamedTuple):
    points: Array
    times: Array
    beam_jacobians: Array  # see kernels.voxels
    origin: Array  # the LiDAR at the sweep's end
    beam_intrinsics: Array
    poses: Array

    def subset(self, chosen: Array) -> "PlacedSweep":
        return PlacedSweep(
            self.points.take(chosen, axis=0),
            self.times.take(chosen),
            self.beam_jacobians.take(chosen, axis=0),
            *self[3:],
        )


class Sweep(NamedTuple):
    stamp: int
    points: Array
    times: Array  # seconds from the stamp
    intensity: Array
    span: float
    stamp_if_deskewed: int | None = None
    features: Any = None  # a local map's own notes on the points

    @classmethod
    def of(cls, scan: Scan, kept: Array) -> "Sweep":
        times, intensity = (
            np.zeros(len(kept), np.float32) if values is None else values.take(kept)
            for values in (scan.offsets, scan.intensity)
        )
        if not np.isfinite(times.sum() + intensity.sum()):
            times, intensity = np.nan_to_num(times, posinf=0, neginf=0), np.nan_to_num(intensity, posinf=0, neginf=0)
        span = max(-float(times.min(initial=0)), 1e-3)
        return cls(scan.stamp, scan.points.take(kept, axis=0), times, intensity, span, scan.stamp_if_deskewed)

    def subset(self, chosen: Array) -> "Sweep":
        points = self.points.take(chosen, axis=0)
        return Sweep(self.stamp, points, self.times.take(chosen), self.intensity.take(chosen), self.span)

    def place(self, poses: Array, beam_intrinsics: Array) -> PlacedSweep:
        points, beam_jacobians = place_points(self.points, self.times, poses, self.span, beam_intrinsics)
        return PlacedSweep(points, self.times, beam_jacobians, poses[-1, :, 3].copy(), beam_intrinsics, poses)


class AdaptiveDownsampler:
    """Thins with a cell size that is steered so that a corridor and a motorway yield about as many points."""

    def __init__(self, smallest: float, largest: float, min_range: float = 0.0, max_range: float = 1e4) -> None:
        self._limits, self._ranges = (smallest, largest), (min_range, max_range)
        self.cell = 0.4
        self._passes = 5  # the first cloud finds its size by itself

    def downsample(self, points: Array, wanted: float) -> Array:
        for _ in range(self._passes):
            kept = downsample(points, self.cell, *self._ranges)
            if len(kept) >= min(_FEWEST_CELLS, wanted / 4) > 0:  # a covered sensor says nothing about the scene
                self.cell = min(max(self.cell * (len(kept) / wanted) ** 0.5, self._limits[0]), self._limits[1])
                self._passes = 1
        return kept
