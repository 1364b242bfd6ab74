"""Scan contexts: polar images of a place, which shift along their columns as the sensor turns."""

from typing import Protocol

import numpy as np

from loopline_loops.kernels.polar import RINGS, column_distances, polar_maxima
from loopline_loops.submaps import Submap
from loopline_shared.arrays import Array
from loopline_shared.kernels.thinning import thin

_ASIDE = (0.0, -2.5, 2.5, -5.0, 5.0)  # metres; a polar image does not survive a step to the side, so take several
_TALLEST = 25.5  # metres that fit in a byte


class Recogniser(Protocol):
    """A descriptor is one image of bytes for each viewpoint, the true one first."""

    name: str
    farthest: float  # the largest distance that is worth an alignment

    def describe(self, submap: Submap) -> Array: ...

    def key(self, image: Array) -> Array:
        """A short vector that does not change as the sensor turns, for the index."""

    def distance(self, old: Array, new: Array) -> float: ...


class HeightIntensityContext:
    """Pan et al.: the greatest sum of height and intensity in each bin."""

    name, farthest = "hisc", 0.45

    def describe(self, submap: Submap) -> Array:
        points, heights, intensity = _columns(submap)
        return _images(submap, points, (heights + intensity) * (255 / _TALLEST))

    def key(self, image: Array) -> Array:
        return np.sqrt(image.astype(np.float32)).mean(axis=1)

    def distance(self, old: Array, new: Array) -> float:
        return float(column_distances(old, new).min())


class HeightAndIntensityContexts(HeightIntensityContext):
    """Huang et al.: one image of heights and one of intensities, which must agree at the same turn."""

    name, farthest = "sc-isc", 0.4

    def describe(self, submap: Submap) -> Array:
        points, heights, intensity = _columns(submap)
        return np.concatenate(
            [_images(submap, points, each) for each in (heights * (255 / _TALLEST), intensity * 255)], axis=1
        )

    def distance(self, old: Array, new: Array) -> float:
        by_height, by_intensity = (
            column_distances(old[half], new[half]) for half in (slice(RINGS), slice(RINGS, None))
        )
        return float((by_height + by_intensity).min() / 2 if old[RINGS:].any() else by_height.min())


def _columns(submap: Submap) -> tuple[Array, Array, Array]:
    kept = thin(submap.points, 1.5 * submap.cell, 0.0, 1e4)
    points = submap.points.take(kept, axis=0)
    near = points[np.abs(points[:, :2]).max(axis=1) < 12, 2]
    floor = np.partition(near, len(near) // 10)[len(near) // 10] if len(near) else np.float32(0)
    return points, np.maximum(points[:, 2] - floor, 0) + np.float32(0.3), submap.intensity[kept]


def _images(submap: Submap, points: Array, values: Array) -> Array:
    # In two steps only, so that two visits to a place seldom choose differently.
    radius, step = (60.0, 1.0) if submap.scale > 6 else (20.0, 0.2)
    viewpoints = (submap.sideways[:2] * aside * step for aside in _ASIDE)
    images = [polar_maxima(points, values.astype(np.float32), x, y, radius) for x, y in viewpoints]
    return np.minimum(np.rint(images), 255).astype(np.uint8)
