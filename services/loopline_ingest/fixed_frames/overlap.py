"""How much two clouds lie on each other, without registering them."""

from functools import cached_property
from itertools import product

import numpy as np

from loopline_shared.arrays import Array

_SAMPLE = 6000  # points; enough to fill the voxels near the sensor
_ROUGH_SAMPLE = 800  # points, for a centre that is good to a twentieth of the spread
_VOXELS_IN_SPREAD = 8  # so that a room and a street are judged alike
_COUNTED_IN_SPREAD = 3  # larger voxels, so that each holds enough points to count
_FEWEST_COUNTED = 16  # points of both clouds in a voxel
_SIGMAS = 2.3  # of a Poisson count, which chance passes in one voxel of a hundred
_SMALLEST_SPREAD = 0.5  # metres; less is a covered sensor
_STRIDES = np.array([1 << 42, 1 << 21, 1])
_CORNERS = np.array(list(product((0, 1), repeat=3))) @ _STRIDES
_ORDER = np.random.default_rng(0).random(_SAMPLE)  # a stride could keep to one beam


class Outline:
    """A sample of a cloud (N x 3, metres, not empty), with its median and the median distance from that."""

    def __init__(self, points: Array) -> None:
        self._points, self.count = points, len(points)
        self.sampled_share = min(_SAMPLE / self.count, 1.0)  # by `points`
        rough = self.sample(_ROUGH_SAMPLE)
        self.centre = np.median(rough, axis=0)
        self.spread = max(float(np.median(np.linalg.norm(rough - self.centre, axis=1))), _SMALLEST_SPREAD)

    @cached_property
    def points(self) -> Array:
        return self.sample(_SAMPLE)

    @cached_property
    def bearing(self) -> Array:
        """The mean direction of the points from the frame's origin."""
        return (self.points / np.maximum(np.linalg.norm(self.points, axis=1, keepdims=True), 1e-6)).mean(axis=0)

    def sample(self, count: int) -> Array:
        if self.count <= count:
            return self._points.astype(float)
        return self._points[(_ORDER[:count] * self.count).astype(int)].astype(float)


def overlap(points: Array, others: Array, spread: float) -> float:
    """The share of the voxels of `points` that have one of `others` beside them."""
    size = spread / _VOXELS_IN_SPREAD
    filled, cells = np.unique(_keys(others / size)), points / size
    cells = cells[np.unique(_keys(cells), return_index=True)[1]]
    around = _keys(cells - 0.5)[:, None] + _CORNERS
    return float((filled[filled.searchsorted(around) % len(filled)] == around).any(axis=1).mean())


def resampled_share(one: Outline, other: Outline, spread: float) -> float:
    """Of the voxels that both fill, the share that gained points or that lost points, whichever is less.

    A sensor that moves comes nearer to some surfaces and leaves others. A parked one keeps its counts.
    """
    size = spread / _COUNTED_IN_SPREAD
    sampled = min(each.sampled_share for each in (one, other))  # the same for both, or counts would not compare
    (keys, counts), (other_keys, other_counts) = (
        np.unique(_keys(each.sample(round(sampled * each.count)) / size), return_counts=True) for each in (one, other)
    )
    _, ours, theirs = np.intersect1d(keys, other_keys, assume_unique=True, return_indices=True)
    a, b = counts[ours], other_counts[theirs]
    sigmas = ((a - b) / np.sqrt(a + b))[a + b >= _FEWEST_COUNTED]
    return float(min((sigmas > _SIGMAS).mean(), (sigmas < -_SIGMAS).mean())) if len(sigmas) else 0.0


def _keys(cells: Array) -> Array:
    return np.floor(np.clip(cells, -1e15, 1e15)).astype(np.int64) @ _STRIDES
