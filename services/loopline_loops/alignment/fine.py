"""Registers two submaps finely, and estimates how well the scene constrains the result."""

from typing import NamedTuple

import numpy as np

from loopline_loops.alignment.thresholds import FINE, INTENSITY_SEARCH
from loopline_loops.submaps import Submap
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import make_pose, transform
from loopline_shared.pointcloud.intensity_grid import FILL, VALUE, IntensityGrid, correlation
from loopline_shared.registration.degeneracy import normal_equations
from loopline_shared.registration.fitness import Fitness
from loopline_shared.registration.icp import register

_LEAST_SIGMAS = np.repeat([FINE.least_rotation_sigma, FINE.least_translation_sigma], 3)
_DEGENERATE_SIGMAS = np.repeat([FINE.degenerate_rotation_sigma, FINE.degenerate_translation_sigma], 3)
_OFFSETS = np.linspace(-INTENSITY_SEARCH.most_offset, INTENSITY_SEARCH.most_offset, INTENSITY_SEARCH.steps)


class Alignment(NamedTuple):
    """Holds the result of registering a new submap against an old one."""

    old_from_new: Array  # (4, 4) between the level frames
    information: Array  # (6, 6) in the new level frame: rotation (rad), then translation (m)
    fitness: Fitness
    degenerate_directions: list[Array]  # unit vectors (3,) in the old level frame, along which it is still the guess


def align_finely(old: Submap, new: Submap, guess: Array, points: int = FINE.points) -> Alignment:
    """Registers about so many `points` of the new submap point-to-plane, from the old_from_new `guess` (4, 4)."""
    sample = new.points[:: max(len(new.points) // points, 1)]
    widths = [cells * old.cell for cells in FINE.coarse_widths] + list(FINE.fine_widths)
    pose, rows, fitness = register(sample, old.voxels, guess, widths)
    hessian, degenerate_directions = normal_equations(rows)
    for axis in degenerate_directions:  # only noise has moved the pose along these
        pose = make_pose(pose[:3, :3], pose[:3, 3] - axis * (axis @ (pose - guess)[:3, 3]))
    return Alignment(pose, _information(hessian[:6, :6], pose), fitness, degenerate_directions)


def align_by_intensity(old: Submap, new: Submap, alignment: Alignment) -> Alignment:
    """Resolves a single degenerate direction, if the intensities correlate at exactly one offset along it."""
    if len(alignment.degenerate_directions) != 1 or not (old.intensity.any() and new.intensity.any()):
        return alignment
    axis = alignment.degenerate_directions[0]
    pose = alignment.old_from_new
    parabola = _unique_peak(_correlations(old, new, pose, axis))
    if parabola is None:
        return alignment
    # The offset is the vertex of the parabola, and adds information: equation L8 of docs/estimator.md.
    along = np.append(np.zeros(3), axis @ pose[:3, :3])
    return Alignment(
        old_from_new=make_pose(pose[:3, :3], pose[:3, 3] - axis * parabola[1] / (2 * parabola[0])),
        information=alignment.information + np.outer(along, along) / INTENSITY_SEARCH.sigma**2,
        fitness=alignment.fitness,
        degenerate_directions=[],
    )


def _correlations(old: Submap, new: Submap, old_from_new: Array, axis: Array) -> Array:
    """Correlates the reflectances at each offset from `old_from_new` (4, 4) along `axis` (3,), in the old frame."""
    grid = IntensityGrid(INTENSITY_SEARCH.grid_capacity)
    grid.insert(old.points.astype(np.float64), old.reflectance)
    stride = max(len(new.points) // FINE.points, 1)
    points = transform(old_from_new, new.points[::stride])
    reflectance = new.reflectance[::stride]
    correlations = []
    for offset in _OFFSETS:
        readings = grid.read(points + offset * axis)
        filled = readings[:, FILL] > INTENSITY_SEARCH.least_fill
        correlations.append(correlation(readings[filled, VALUE], reflectance[filled]))
    return np.array(correlations)


def _unique_peak(correlations: Array) -> Array | None:
    """Returns the coefficients (3,) of a parabola through the peak of `correlations`, one for each offset.

    Returns None if the peak is at an end of the range, is low, or has a rival.
    """
    best = int(correlations.argmax())
    peak = correlations[best]
    rival = correlations[np.abs(_OFFSETS - _OFFSETS[best]) > INTENSITY_SEARCH.peak_width].max()
    is_inside = 0 < best < len(correlations) - 1
    if not is_inside or peak < INTENSITY_SEARCH.least_correlation or rival > INTENSITY_SEARCH.rival_share * peak:
        return None
    return np.polyfit(_OFFSETS[best - 1 : best + 2], correlations[best - 1 : best + 2], 2)


def _information(hessian: Array, old_from_new: Array) -> Array:
    """Returns the information (6, 6) in the new level frame: equation L7 of docs/estimator.md.

    `hessian` (6, 6) is the registration's at `old_from_new` (4, 4), along the axes of the old level frame.
    """
    to_new = np.kron(np.eye(2), old_from_new[:3, :3].T)
    scaled = hessian * FINE.information_scale
    covariance = np.linalg.inv(to_new @ scaled @ to_new.T + np.diag(_DEGENERATE_SIGMAS**-2))
    return np.linalg.inv(covariance + np.diag(_LEAST_SIGMAS**2))
