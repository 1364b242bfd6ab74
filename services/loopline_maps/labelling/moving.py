"""Finds the points of moving objects: those that the beams of neighbouring keyframes went through."""

from collections.abc import Sequence

import numpy as np

from loopline_maps.labelling.kernels.top_view import EMPTY, group_cells
from loopline_maps.labelling.levelled_cloud import LevelledCloud
from loopline_maps.labelling.sensor_path import SensorPath
from loopline_maps.labelling.thresholds import MOVING_OBJECTS
from loopline_shared.arrays import Array


def find_moving(
    own: LevelledCloud, candidates: Array, others: Sequence[LevelledCloud], path: SensorPath, reach: float
) -> Array:
    """Returns those of `candidates` (M indices of `own`'s points, within `reach` metres) that moved.

    Beams pass beside a pole and graze a car's sill, so single points mislead. Their votes decide for whole objects.
    """
    points = own.points.take(candidates, axis=0)
    seen_through, in_view = own.count_views(points, others, MOVING_OBJECTS.margin)
    is_on_path = path.is_within(points, own.origin, MOVING_OBJECTS.rig_radius)
    is_gone = (seen_through >= MOVING_OBJECTS.least_views) & (2 * seen_through > in_view)
    is_surely_gone = is_gone & (seen_through >= MOVING_OBJECTS.unanimous_views) & (seen_through == in_view)

    objects, areas = _cluster(points, reach)
    votes = np.bincount(objects, is_gone | is_on_path, len(areas))
    voters = np.bincount(objects, (in_view >= MOVING_OBJECTS.least_views) | is_on_path, len(areas))
    object_moves = (votes > MOVING_OBJECTS.moving_share * voters) & (areas < MOVING_OBJECTS.largest_object)
    return candidates[object_moves[objects] | is_on_path | is_surely_gone]


def _cluster(points: Array, reach: float) -> tuple[Array, Array]:
    """Groups points (N x 3, metres from the sensor, level axes) into objects by touching cells of a top view.

    Returns each point's object (N) and each object's footprint in square metres.
    """
    cell = MOVING_OBJECTS.object_cell
    side = 2 * max(round(reach / cell), 1)
    cells, sizes = np.empty(len(points), np.intp), np.zeros(len(points) + 1, np.int32)
    objects = np.full(side * side, EMPTY, np.int32)
    count = group_cells(points, cell, side, objects, cells, np.empty_like(cells), sizes)
    return objects.take(cells).astype(np.intp), sizes[: count + 1] * cell**2
