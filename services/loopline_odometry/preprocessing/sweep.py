"""A downsampled scan, and the same points deskewed into the world."""

from typing import Any, Final, NamedTuple

import numpy as np

from loopline_odometry.kernels.deskew import place_points
from loopline_odometry.kernels.sweeps import take_points
from loopline_odometry.preprocessing.thresholds import SWEEP
from loopline_shared.arrays import Array
from loopline_shared.messages import Scan

_AS_COMPILED: Final = ("C", "W")  # contiguous and writeable, since any other array would compile the kernels again
_NONE = np.zeros(0, np.float32)


class PlacedSweep(NamedTuple):
    """A sweep's points in the estimator's world frame, each placed from the pose at its own time."""

    points: Array  # N x 3, metres
    times: Array  # N, seconds from the sweep's end
    origin: Array  # 3, metres: the LiDAR at the sweep's end
    poses: Array  # K x 3 x 4 world_from_lidar, evenly through the sweep

    def subset(self, indices: Array) -> "PlacedSweep":
        return PlacedSweep(self.points.take(indices, axis=0), self.times.take(indices), self.origin, self.poses)


class Sweep(NamedTuple):
    """A scan, downsampled to the point budget."""

    stamp: int  # nanoseconds, of the last point
    points: Array  # N x 3, metres in the LiDAR frame at each point's own time
    times: Array  # N, seconds from the stamp
    intensity: Array  # N, 0 to 1
    span: float  # seconds from the first point to the last
    stamp_if_deskewed: int | None = None  # set if the times are a guess
    features: Any = None  # a local map's own notes on the points
    sample: "Sweep | None" = None  # other points of the scan, never corrected, to calibrate the beams by
    lacks_gyro: bool = False  # set for the local map, if the poses within the sweep turn at one rate

    @classmethod
    def of(cls, scan: Scan, kept: Array | None) -> "Sweep":
        """Takes the scan's points that have the `kept` indices, or all of them."""
        if kept is None:
            points = np.require(scan.points, requirements=_AS_COMPILED)
            times, intensity = (_finite_values(values, len(points)) for values in (scan.offsets, scan.intensity))
            earliest = float(times.min(initial=0))
        else:
            all_times, all_intensity = (_NONE if each is None else each for each in (scan.offsets, scan.intensity))
            points, times, intensity, earliest = take_points(scan.points, all_times, all_intensity, kept)
        return cls(scan.stamp, points, times, intensity, max(-earliest, SWEEP.shortest_span), scan.stamp_if_deskewed)

    def with_sample(self, scan: Scan, kept: Array) -> "Sweep":
        """Adds the points that follow the `kept` ones in the scan, which lie about as evenly.

        Range noise helps to decide which point is the first in a cell, so the kept ones are biased by centimetres.
        """
        return self._replace(sample=Sweep.of(scan, kept[:-1] + 1))

    @property
    def is_empty(self) -> bool:
        """Whether it has too few points to be registered."""
        return len(self.points) < SWEEP.fewest_points

    def subset(self, indices: Array) -> "Sweep":
        points = self.points.take(indices, axis=0)
        return Sweep(self.stamp, points, self.times.take(indices), self.intensity.take(indices), self.span)

    def as_deskewed(self) -> "Sweep":
        """Drops the times if they are only a guess, so that all points are taken from one pose."""
        if self.stamp_if_deskewed is None:
            return self
        times, sample = np.zeros_like(self.times), self.sample and self.sample.as_deskewed()
        return self._replace(
            stamp=self.stamp_if_deskewed, times=times, span=SWEEP.shortest_span, stamp_if_deskewed=None, sample=sample
        )

    def place(self, poses: Array) -> PlacedSweep:
        """Deskews the points by K x 3 x 4 world_from_lidar poses, which are spaced evenly through the sweep."""
        points = place_points(self.points, self.times, poses, self.span)
        return PlacedSweep(points, self.times, poses[-1, :, 3].copy(), poses)


def _finite_values(values: Array | None, count: int) -> Array:
    if values is None:
        return np.zeros(count, np.float32)
    values = np.require(values, requirements=_AS_COMPILED)
    return values if np.isfinite(values.sum()) else np.nan_to_num(values, posinf=0, neginf=0)
