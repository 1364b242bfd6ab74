"""Finds the points of moving objects: those that the beams of neighbouring keyframes went through."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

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
    points = own.points[candidates]
    tests = [other.free_space.test(other.from_origin(points, own.origin), MOVING_OBJECTS.margin) for other in others]
    seen_through, in_view = np.sum(tests, axis=0)
    is_on_path = path.is_within(points + own.origin, MOVING_OBJECTS.rig_radius)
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
    side = 2 * round(reach / cell)
    rows, columns = np.clip(points[:, :2] / np.float32(cell) + side // 2, 0, side - 1).astype(np.int32).T
    occupied = np.zeros((side, side), bool)
    occupied[rows, columns] = True
    image, _ = ndimage.label(occupied, np.ones((3, 3)))
    return image[rows, columns], np.bincount(image.ravel()) * cell**2
