"""Fine registration of two submaps, and how well the scene pins the result down."""

from typing import NamedTuple

import numpy as np

from loopline_loops.submaps import Submap
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import make_pose, transform
from loopline_shared.pointcloud.intensity_grid import FILL, VALUE, IntensityGrid, correlation
from loopline_shared.registration.degeneracy import normal_equations
from loopline_shared.registration.fitness import Fitness
from loopline_shared.registration.icp import register

_POINTS = 2500
_TRUST = 0.02  # points share the errors of their planes and of the odometry that joined each submap
_LEAST_SIGMAS = np.array([2e-4] * 3 + [0.005] * 3)
_UNKNOWN_SIGMAS = np.array([0.5] * 3 + [30.0] * 3)  # of a direction that nothing constrains
_SLIDES = np.linspace(-3, 3, 61)  # metres
_PAINT_SIGMA, _LEAST_CORRELATION, _RIVAL_SHARE = 0.05, 0.5, 0.8


class Alignment(NamedTuple):
    old_from_new: Array  # between the level frames
    information: Array  # in the new level frame
    fitness: Fitness
    degenerate_directions: list[
        Array
    ]  # directions, in the old level frame, along which it is only as good as its guess


def align_finely(old: Submap, new: Submap, guess: Array, points: int = _POINTS) -> Alignment:
    sample = new.points[:: max(len(new.points) // points, 1)]
    pose, rows, fitness = register(sample, old.voxels, guess, (1.2 * old.cell, 0.4 * old.cell, 0.03, 0.0))
    normal, degenerate_directions = normal_equations(rows)
    for axis in degenerate_directions:  # noise has moved it along these
        pose = make_pose(pose[:3, :3], pose[:3, 3] - axis * (axis @ (pose - guess)[:3, 3]))
    return Alignment(pose, _information(normal[:6, :6] * _TRUST, pose), fitness, degenerate_directions)


def slide_by_intensity(old: Submap, new: Submap, alignment: Alignment) -> Alignment:
    """Settles the one direction that geometry left free, if the paint on the walls agrees on just one place."""
    if len(alignment.degenerate_directions) != 1 or not (old.intensity.any() and new.intensity.any()):
        return alignment
    axis, pose, grid = alignment.degenerate_directions[0], alignment.old_from_new, IntensityGrid(1 << 17)
    grid.insert(old.points.astype(np.float64), old.reflectance)
    step = max(len(new.points) // _POINTS, 1)
    points, values = transform(pose, new.points[::step]), new.reflectance[::step]

    def likeness(slide: float) -> float:
        readings = grid.read(points + slide * axis)
        filled = readings[:, FILL] > 0.5
        return correlation(readings[filled, VALUE], values[filled])

    scores = np.array([likeness(slide) for slide in _SLIDES])
    best = int(scores.argmax())
    rival = scores[np.abs(_SLIDES - _SLIDES[best]) > 1].max()
    if not 0 < best < len(scores) - 1 or scores[best] < _LEAST_CORRELATION or rival > _RIVAL_SHARE * scores[best]:
        return alignment
    curve = np.polyfit(_SLIDES[best - 1 : best + 2], scores[best - 1 : best + 2], 2)
    along = np.append(np.zeros(3), axis @ pose[:3, :3])
    return Alignment(
        make_pose(pose[:3, :3], pose[:3, 3] - axis * curve[1] / (2 * curve[0])),
        alignment.information + np.outer(along, along) / _PAINT_SIGMA**2,
        alignment.fitness,
        [],
    )


def _information(normal: Array, pose: Array) -> Array:
    to_new = np.kron(np.eye(2), pose[:3, :3].T)
    covariance = np.linalg.inv(to_new @ normal @ to_new.T + np.diag(_UNKNOWN_SIGMAS**-2))
    return np.linalg.inv(covariance + np.diag(_LEAST_SIGMAS**2))
