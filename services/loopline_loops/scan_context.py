"""The height-intensity scan context: a polar grid of the greatest height plus intensity in each bin."""

import numpy as np

from loopline_loops.submaps import Submap
from loopline_shared.arrays import Array

RINGS, SECTORS = 20, 60
_RADIUS = 60.0
_SHIFTED = (np.arange(SECTORS)[:, None] + np.arange(SECTORS)) % SECTORS


class HeightIntensityContext:
    name = "hisc"

    def describe(self, submap: Submap) -> Array:
        x, y, z = submap.points.T
        ring = (np.hypot(x, y) * (RINGS / _RADIUS)).astype(np.int32)
        sector = ((np.arctan2(y, x) + np.pi) * (SECTORS / (2 * np.pi))).astype(np.int32) % SECTORS
        floor = np.percentile(z[::10], 5) if len(z) else 0.0
        bins = np.zeros((RINGS + 1) * SECTORS, np.float32)
        np.maximum.at(
            bins, np.minimum(ring, RINGS) * SECTORS + sector, (z - floor + submap.intensity).astype(np.float32)
        )
        return bins.reshape(-1, SECTORS)[:RINGS]

    def key(self, descriptor: Array) -> Array:
        """Does not change as the sensor turns, so an index can search it."""
        return descriptor.mean(axis=1)

    def compare(self, old: Array, new: Array) -> tuple[float, float]:
        """The mean cosine distance of columns at the best of all shifts, and the yaw of old_from_new there."""
        lengths = [np.linalg.norm(descriptor, axis=0) for descriptor in (old, new)]
        cosines = (old / np.maximum(lengths[0], 1e-9)).T @ (new / np.maximum(lengths[1], 1e-9))
        filled = (lengths[0][_SHIFTED] > 0) & (lengths[1] > 0)
        distances = 1 - cosines[_SHIFTED, np.arange(SECTORS)].sum(axis=1) / np.maximum(filled.sum(axis=1), 1)
        shift = int(distances.argmin())
        return float(distances[shift]), shift * 2 * np.pi / SECTORS
