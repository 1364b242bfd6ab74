"""Describes a place by scan contexts: polar images (rings, sectors), whose columns shift with the sensor's yaw."""

import bisect

import numpy as np

from loopline_loops.kernels.clouds import take_points
from loopline_loops.kernels.polar import RINGS, column_distances, polar_maxima
from loopline_loops.recognition.thresholds import SCAN_CONTEXT
from loopline_loops.submaps import ANY_RANGE, Submap
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import UP, make_pose, rotation_exp
from loopline_shared.kernels.downsampling import downsample

_BYTES_PER_METRE = 255 / 25.5


class HeightIntensityContext:
    """Recognises places by the greatest sum of height and intensity in each polar bin (Pan et al.)."""

    name = "hisc"
    revision = 0
    most_distance = SCAN_CONTEXT.hisc_most_distance

    def __init__(self, weigh_intensity: bool = False) -> None:
        """Unless it is weighed, an intensity of 1 counts as 1 m, which leaves the image one of heights in effect."""
        self._weigh_intensity = weigh_intensity
        self.revision = int(weigh_intensity)

    def describe(self, submap: Submap) -> Array:
        points, heights, kept = _downsampled(submap)
        if not (self._weigh_intensity and submap.intensity.any()):
            return _images(submap, points, (heights + submap.intensity[kept]) * _BYTES_PER_METRE)
        # Equation L10 of docs/estimator.md. Reflectance depends on neither the range nor the sensor's gain.
        brightness = np.exp(SCAN_CONTEXT.contrast * submap.reflectance[kept])
        metres = heights + SCAN_CONTEXT.reflectance_weight * np.minimum(brightness, SCAN_CONTEXT.most_brightness)
        return _images(submap, points, np.maximum(metres * SCAN_CONTEXT.weighted_bytes_per_metre, 1))

    def key(self, image: Array) -> Array:
        return np.sqrt(image, dtype=np.float32).sum(axis=1) / image.shape[1]

    def distance(self, old: Array, new: Array) -> float:
        return float(column_distances(old, new).min())


class HeightAndIntensityContexts(HeightIntensityContext):
    """Recognises places by an image of heights and one of intensities, which must agree at one yaw (Huang et al.)."""

    name = "sc-isc"
    most_distance = SCAN_CONTEXT.sc_isc_most_distance

    def describe(self, submap: Submap) -> Array:
        points, heights, kept = _downsampled(submap)
        of_height = _images(submap, points, heights * _BYTES_PER_METRE)
        of_intensity = _images(submap, points, submap.intensity[kept] * 255)
        return np.concatenate([of_height, of_intensity], axis=1)

    def distance(self, old: Array, new: Array) -> float:
        by_height = column_distances(old[:RINGS], new[:RINGS])
        if not old[RINGS:].any():  # the sensor gives no intensity
            return float(by_height.min())
        by_intensity = column_distances(old[RINGS:], new[RINGS:])
        return float((by_height + by_intensity).min() / 2)


def pose_by_context(old: Submap, new: Submap) -> Array:
    """Returns old_from_new (4, 4) between the level frames, to the nearest sector and viewpoint."""
    context = HeightIntensityContext()
    old_image = context.describe(old)[0]
    distances = np.array([column_distances(old_image, image) for image in context.describe(new)])
    viewpoint, sector = np.unravel_index(distances.argmin(), distances.shape)
    rotation = rotation_exp(UP * 2 * np.pi * sector / distances.shape[1])
    return make_pose(rotation, -rotation @ _viewpoints(new)[viewpoint])


def _downsampled(submap: Submap) -> tuple[Array, Array, Array]:
    """Returns points (N, 3) in the level frame, heights (N,) in metres above the floor, and their indices (N,)."""
    kept = downsample(submap.points, SCAN_CONTEXT.spacing * submap.cell, 0.0, ANY_RANGE)
    points = take_points(submap.points, kept)
    x, y, _ = np.abs(points).T
    near_heights = points[:, 2].compress(np.maximum(x, y) < SCAN_CONTEXT.floor_radius * _zoom(submap))
    rank = len(near_heights) // SCAN_CONTEXT.floor_rank_divisor
    floor = np.partition(near_heights, rank)[rank] if len(near_heights) else np.float32(0)
    heights = np.maximum(points[:, 2] - floor, 0) + np.float32(SCAN_CONTEXT.floor_value)
    return points, heights, kept


def _zoom(submap: Submap) -> float:
    """Returns how much wider the image is for a sensor high above the ground, in steps so that visits agree."""
    return 2.0 ** bisect.bisect(SCAN_CONTEXT.zoom_steps, submap.range_scale)


def _viewpoints(submap: Submap) -> Array:
    """Returns the images' centres (V, 3), in metres in the level frame."""
    scale = _zoom(submap) if submap.is_open else SCAN_CONTEXT.indoor_viewpoint_scale
    return np.outer(SCAN_CONTEXT.viewpoints, submap.sideways) * scale


def _images(submap: Submap, points: Array, values: Array) -> Array:
    """Returns bytes (V, rings, sectors): each bin's greatest of the `values` (N,) at level-frame `points` (N, 3)."""
    radius = SCAN_CONTEXT.open_radius * _zoom(submap) if submap.is_open else SCAN_CONTEXT.indoor_radius
    values = values.astype(np.float32, copy=False)
    images = [polar_maxima(points, values, x, y, radius) for x, y, _ in _viewpoints(submap).tolist()]
    return np.minimum(np.rint(images), 255).astype(np.uint8)
