"""Scan contexts: polar images of a place, which shift along their columns as the sensor turns."""

import bisect
from typing import Protocol

import numpy as np

from loopline_loops.kernels.polar import RINGS, column_distances, polar_maxima
from loopline_loops.submaps import Submap
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import UP, make_pose, rotation_exp
from loopline_shared.kernels.downsampling import downsample

_ASIDE = (0.0, -2.5, 2.5, -5.0, 5.0)  # metres; a polar image does not survive a step to the side, so take several
_TALLEST = 25.5  # metres that fit in a byte
_ZOOM_STEPS = (2.3, 6.0)  # range scales that double the image: at heights of about 65 and 165 m, between usual ones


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


def pose_by_context(old: Submap, new: Submap) -> Array:
    """old_from_new, to the nearest sector and viewpoint."""
    theirs, ours = (HeightIntensityContext().describe(each) for each in (old, new))
    distances = np.array([column_distances(theirs[0], image) for image in ours])
    view, shift = np.unravel_index(distances.argmin(), distances.shape)
    turn = rotation_exp(UP * 2 * np.pi * shift / distances.shape[1])
    return make_pose(turn, -turn @ _viewpoints(new)[view])


def _columns(submap: Submap) -> tuple[Array, Array, Array]:
    kept = downsample(submap.points, 1.5 * submap.cell, 0.0, 1e4)
    points = submap.points.take(kept, axis=0)
    near = points[np.abs(points[:, :2]).max(axis=1) < 12 * _zoom(submap), 2]
    floor = np.partition(near, len(near) // 10)[len(near) // 10] if len(near) else np.float32(0)
    return points, np.maximum(points[:, 2] - floor, 0) + np.float32(0.3), submap.intensity[kept]


def _is_wide(submap: Submap) -> bool:
    """Scale goes in two steps only, so that two visits to a place seldom choose differently."""
    return submap.scale > 6


def _zoom(submap: Submap) -> float:
    """How much wider the image is for a sensor high above the ground; in steps too."""
    return 2.0 ** bisect.bisect(_ZOOM_STEPS, submap.range_scale)


def _viewpoints(submap: Submap) -> Array:
    return np.outer(_ASIDE, submap.sideways) * (_zoom(submap) if _is_wide(submap) else 0.2)


def _images(submap: Submap, points: Array, values: Array) -> Array:
    radius = 60.0 * _zoom(submap) if _is_wide(submap) else 20.0
    images = [polar_maxima(points, values.astype(np.float32), x, y, radius) for x, y, _ in _viewpoints(submap)]
    return np.minimum(np.rint(images), 255).astype(np.uint8)
