"""Measures the overlap of two clouds without registering them."""

from functools import cached_property
from itertools import product

import numpy as np

from loopline_ingest.fixed_frames.thresholds import OVERLAP
from loopline_shared.arrays import Array

_STRIDES = np.array([1 << 42, 1 << 21, 1])
_CORNERS = np.array(list(product((0, 1), repeat=3))) @ _STRIDES
_ORDER = np.random.default_rng(0).random(OVERLAP.sample_size)  # random, as a stride could hit one beam only


class CloudSample:
    """A random sample of a cloud, with its centre (the median) and spread (the median distance from that)."""

    def __init__(self, points: Array) -> None:
        """`points` is (N, 3) with N > 0, in metres in the cloud's own frame, as are all results."""
        self._points = points
        self.count = len(points)
        self.sampled_share = min(OVERLAP.sample_size / self.count, 1.0)  # the share of the cloud that `points` holds
        rough = self.sample(OVERLAP.centre_sample_size)
        self.centre = np.median(rough, axis=0)
        self.spread = max(float(np.median(np.linalg.norm(rough - self.centre, axis=1))), OVERLAP.min_spread)

    @cached_property
    def points(self) -> Array:
        return self.sample(OVERLAP.sample_size)

    @cached_property
    def bearing(self) -> Array:
        """Returns the mean (3,) of the unit vectors from the frame's origin to the points."""
        return (self.points / np.maximum(np.linalg.norm(self.points, axis=1, keepdims=True), 1e-6)).mean(axis=0)

    def sample(self, count: int) -> Array:
        if self.count <= count:
            return self._points.astype(float)
        return self._points[(_ORDER[:count] * self.count).astype(int)].astype(float)


def overlap(points: Array, others: Array, spread: float) -> float:
    """Returns the share of the voxels of `points` that have a point of `others` in or beside them.

    `points` is (N, 3) and `others` (M, 3), in metres in one frame. `spread`, in metres, sets the voxel size.
    """
    size = spread / OVERLAP.voxels_per_spread
    filled = np.unique(_keys(others / size))
    cells = points / size
    cells = cells[np.unique(_keys(cells), return_index=True)[1]]
    around = _keys(cells - 0.5)[:, None] + _CORNERS
    return float((filled[filled.searchsorted(around) % len(filled)] == around).any(axis=1).mean())


def resampled_share(one: CloudSample, other: CloudSample, spread: float) -> float:
    """Returns the share of common voxels that gained points, or that lost points, whichever is less.

    A moving sensor approaches some surfaces and leaves others, which changes their point density. A parked one does
    not.
    """
    size = spread / OVERLAP.density_voxels_per_spread
    sampled = min(each.sampled_share for each in (one, other))  # the same for both, or counts would not compare
    (keys, counts), (other_keys, other_counts) = (
        np.unique(_keys(each.sample(round(sampled * each.count)) / size), return_counts=True) for each in (one, other)
    )
    _, ours, theirs = np.intersect1d(keys, other_keys, assume_unique=True, return_indices=True)
    a, b = counts[ours], other_counts[theirs]
    sigmas = ((a - b) / np.sqrt(a + b))[a + b >= OVERLAP.min_voxel_points]
    return (
        float(min((sigmas > OVERLAP.density_sigmas).mean(), (sigmas < -OVERLAP.density_sigmas).mean()))
        if len(sigmas)
        else 0.0
    )


def _keys(cells: Array) -> Array:
    """Packs (N, 3) coordinates, in voxels, into (N,) integer keys."""
    return np.floor(np.clip(cells, -1e15, 1e15)).astype(np.int64) @ _STRIDES
