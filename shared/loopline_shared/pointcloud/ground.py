"""Planes by RANSAC. A plane is (nx, ny, nz, d), and n.p + d is a point's height above it."""

from functools import cache

import numpy as np

from loopline_shared.arrays import Array

_SAMPLE = 400
_TRIALS = 48


def fit_plane(points: Array) -> Array:
    centre = points.mean(axis=0, dtype=np.float64)
    centred = points - centre
    normal = np.linalg.eigh(centred.T @ centred)[1][:, 0]
    return np.append(normal, -normal @ centre)


def dominant_plane(
    points: Array, tolerance: float, up: Array | None = None, least_cosine: float = 0.0, trials: int = _TRIALS
) -> tuple[Array, float] | None:
    """The plane with the most points among those that face `up`, and its share of them. The seed is fixed."""
    if len(points) < 20:
        return None
    sample = points[:: max(len(points) // _SAMPLE, 1)].astype(np.float64)
    a, b, c = sample[(_draws(trials) * len(sample)).astype(int)]
    normals = np.cross(b - a, c - a)
    lengths = np.sqrt(np.einsum("ij,ij->i", normals, normals))
    normals /= lengths[:, None] + 1e-12
    usable = (lengths > tolerance**2) & (True if up is None else np.abs(normals @ up) >= least_cosine)
    inliers = (np.abs(normals @ sample.T - np.einsum("ij,ij->i", normals, a)[:, None]) < tolerance) & usable[:, None]
    best = inliers[inliers.sum(axis=1).argmax()]
    if best.sum() < 15:
        return None
    plane = fit_plane(sample[best])
    return -plane if up is not None and plane[:3] @ up < 0 else plane, float(best.mean())


def find_ground(points: Array, up: Array, radius: float = 12.0, least_cosine: float = 0.9) -> Array | None:
    """The plane under a sensor at the origin, if much of what is near and below lies on one."""
    up32 = up.astype(np.float32)
    points = points[:: max(len(points) // 2000, 1)]
    below = points[(points @ up32 < -0.15) & (np.einsum("ij,ij->i", points, points) < radius**2)]
    found = dominant_plane(below, 0.08, up, least_cosine)
    return found[0] if found and found[1] > 0.2 and found[0][3] > 0 else None


@cache
def _draws(trials: int) -> Array:
    return np.random.default_rng(0).random((3, trials))
