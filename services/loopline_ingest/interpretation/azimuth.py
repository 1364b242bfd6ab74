"""Estimates when in its sweep each point was measured, from the order and the azimuth of the points.

All `points` are (N, 3), in metres in the LiDAR frame and in the stored order. A fraction is (N,), from 0 at the sweep's
start to 1 at its end.
"""

from collections.abc import Callable

import numpy as np

from loopline_ingest.interpretation.thresholds import AZIMUTH
from loopline_shared.arrays import Array

_REVOLUTION = 2 * np.pi


def kitti_fraction(points: Array) -> Array:
    """Returns the fractions of a sweep that starts at the rear and rotates clockwise."""
    return 0.5 - _azimuth(points) / _REVOLUTION


def find_pattern(points: Array) -> Callable[[Array], Array] | None:
    """Returns a function that gives the fractions of clouds ordered like this one, or None if no order is found."""
    if len(points) < AZIMUTH.min_points:
        return None
    azimuth = _azimuth(points)
    coarse = azimuth[:: len(points) // AZIMUTH.azimuth_samples]
    if _is_monotonic(coarse) and abs(_steps(coarse).sum()) < AZIMUTH.max_revolutions * _REVOLUTION:
        return _by_columns
    elevation = _elevation(points)
    if (
        _is_monotonic(azimuth)
        and np.median(np.abs(np.diff(elevation))) < AZIMUTH.max_step_in_ring
        and _is_monotonic(elevation[:: len(points) // AZIMUTH.elevation_samples], AZIMUTH.elevation_monotonic_share)
    ):
        return _by_rings
    # A non-repeating scanner stores its points in time order, with its lines interleaved.
    if any(_is_monotonic(azimuth[::lines]) for lines in range(1, AZIMUTH.max_interleaved_lines + 1)):
        return lambda cloud: np.linspace(0, 1, len(cloud), dtype=np.float32)
    return None


def _by_columns(points: Array) -> Array:
    """Returns the fractions of points in firing order. A sweep may be a little more or less than a revolution."""
    azimuth = _azimuth(points)
    step = max(len(points) // AZIMUTH.azimuth_samples, 1)
    coarse = np.unwrap(azimuth[::step])
    rough = np.interp(np.arange(len(points)), np.arange(len(coarse)) * step, coarse)
    swept = (azimuth + _REVOLUTION * np.rint((rough - azimuth) / _REVOLUTION)) * np.sign(coarse[-1] - coarse[0])
    return (1 + (swept - swept.max()) / _REVOLUTION).astype(np.float32)


def _by_rings(points: Array) -> Array:
    """Returns the fractions of points stored ring by ring, each ring starting at the same azimuth."""
    azimuth = _azimuth(points)
    swept = azimuth * np.sign(np.median(_steps(azimuth)))
    changes = np.abs(np.diff(_elevation(points)))
    is_new_ring = changes > max(AZIMUTH.min_ring_step, changes.max(initial=0) / AZIMUTH.ring_step_divisor)
    starts = swept[np.append(0, np.flatnonzero(is_new_ring) + 1)][: AZIMUTH.max_rings]
    # A ring that lacks its first returns starts late, so take the azimuth that the most rings start at.
    start = starts[(np.abs(_wrapped(starts[:, None] - starts)) < AZIMUTH.start_tolerance).sum(axis=1).argmax()]
    return ((swept - start + AZIMUTH.start_margin) % _REVOLUTION / _REVOLUTION).astype(np.float32)


def _is_monotonic(angles: Array, share: float = AZIMUTH.azimuth_monotonic_share) -> bool:
    """Returns whether more than `share` of the steps between the (N,) angles, in radians, have one sign."""
    steps = _steps(angles)
    return bool(max((steps > 0).mean(), (steps < 0).mean()) > share)


def _steps(angles: Array) -> Array:
    return _wrapped(np.diff(angles))


def _wrapped(angles: Array) -> Array:
    return (angles + np.pi) % _REVOLUTION - np.pi


def _azimuth(points: Array) -> Array:
    return np.arctan2(points[:, 1], points[:, 0])


def _elevation(points: Array) -> Array:
    return np.arctan2(points[:, 2], np.hypot(points[:, 0], points[:, 1]))
