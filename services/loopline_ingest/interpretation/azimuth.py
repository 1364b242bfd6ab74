"""Guesses when in its sweep each point was measured, from the order and the azimuth of the points."""

from collections.abc import Callable

import numpy as np

from loopline_shared.arrays import Array

_TURN = 2 * np.pi


def kitti_fraction(points: Array) -> Array:
    """0 to 1 for a sweep that starts at the rear and turns clockwise."""
    return 0.5 - _azimuth(points) / _TURN


def find_pattern(points: Array) -> Callable[[Array], Array] | None:
    """A function from such a cloud to each point's fraction of the sweep; None if the order shows no sweep."""
    if len(points) < 500:
        return None
    azimuth = _azimuth(points)
    if _direction(azimuth[:: len(points) // 60]) and abs(_steps(azimuth[:: len(points) // 60]).sum()) < 1.2 * _TURN:
        return _by_columns
    elevation = _elevation(points)
    if (
        _direction(azimuth)
        and np.median(np.abs(np.diff(elevation))) < 5e-4
        and _direction(elevation[:: len(points) // 12], 0.7)
    ):
        return _by_rings
    if any(_direction(azimuth[::lines]) for lines in range(1, 7)):  # a non-repeating scanner, its lines interleaved
        return lambda cloud: np.linspace(0, 1, len(cloud), dtype=np.float32)
    return None


def _by_columns(points: Array) -> Array:
    """In firing order. A sweep may be a little more or less than one turn."""
    azimuth, step = _azimuth(points), max(len(points) // 60, 1)
    coarse = np.unwrap(azimuth[::step])
    rough = np.interp(np.arange(len(points)), np.arange(len(coarse)) * step, coarse)
    turned = (azimuth + _TURN * np.rint((rough - azimuth) / _TURN)) * np.sign(coarse[-1] - coarse[0])
    return (1 + (turned - turned.max()) / _TURN).astype(np.float32)


def _by_rings(points: Array) -> Array:
    """One beam after another, each once round from the same azimuth."""
    azimuth = _azimuth(points)
    turned = azimuth * np.sign(np.median(_steps(azimuth)))
    changes = np.abs(np.diff(_elevation(points)))
    starts = turned[np.append(0, np.flatnonzero(changes > max(2e-3, changes.max(initial=0) / 4)) + 1)][:300]
    # A ring that lacks its first returns starts late, so take the azimuth that the most rings start at.
    start = starts[(np.abs(_wrapped(starts[:, None] - starts)) < 0.01).sum(axis=1).argmax()]
    return ((turned - start + 1e-3) % _TURN / _TURN).astype(np.float32)


def _direction(angles: Array, share: float = 0.9) -> bool:
    steps = _steps(angles)
    return bool(max((steps > 0).mean(), (steps < 0).mean()) > share)


def _steps(angles: Array) -> Array:
    return _wrapped(np.diff(angles))


def _wrapped(angles: Array) -> Array:
    return (angles + np.pi) % _TURN - np.pi


def _azimuth(points: Array) -> Array:
    return np.arctan2(points[:, 1], points[:, 0])


def _elevation(points: Array) -> Array:
    return np.arctan2(points[:, 2], np.hypot(points[:, 0], points[:, 1]))
