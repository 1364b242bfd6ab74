"""Finds returns from dust, fog, rain and snow, by geometry alone.

They float in front of what the beams end on, and do not come back in the same place. Leaves and wires float too,
so a keyframe is searched only if some of its floating points lie where the rig itself went.
"""

from collections.abc import Sequence

import numpy as np

from loopline_maps.labelling.levelled_cloud import LevelledCloud
from loopline_maps.labelling.sensor_path import SensorPath
from loopline_maps.labelling.thresholds import AIRBORNE
from loopline_shared.arrays import Array


def is_obscured(own: LevelledCloud, adjacent: Sequence[LevelledCloud], path: SensorPath) -> bool:
    """Tells whether a keyframe has dust or weather. That lasts, so a little must show in the `adjacent` ones too."""
    count = _floating_on_path(own, path)
    if count == 0:
        return False
    if count >= AIRBORNE.heavy_count:
        return True
    return bool(np.median([count, *(_floating_on_path(each, path) for each in adjacent)]) >= AIRBORNE.light_count)


def find_airborne(own: LevelledCloud, candidates: Array, others: Sequence[LevelledCloud], path: SensorPath) -> Array:
    """Returns those of `candidates` (M indices of `own`'s points) that beams went past and no keyframes confirm."""
    candidates = candidates[own.ranges[candidates] < AIRBORNE.max_range]
    candidates = candidates[_is_seen_through(own, candidates, others, path)]
    returns = _count_returns(own, candidates, others, AIRBORNE.same_spot, AIRBORNE.most_chance)
    candidates = candidates[returns < AIRBORNE.least_returns]
    return np.setdiff1d(candidates, _find_foliage(own, candidates, others, path))


def _is_seen_through(own: LevelledCloud, chosen: Array, others: Sequence[LevelledCloud], path: SensorPath) -> Array:
    """Tells which of the `chosen` points (M indices) more keyframes saw through than saw.

    In passing dust, a tie or a place near the path is enough.
    """
    points = own.points[chosen]
    balance = own.is_floating[chosen].astype(int)  # keyframes whose beams went past, less those that stopped there
    for other in others:
        placed = other.from_origin(points, own.origin)
        through, seen = other.backdrop.test(placed, AIRBORNE.margin)
        balance += through
        balance -= seen & ~through & (other.chance_of_return(placed, AIRBORNE.same_spot) < AIRBORNE.most_chance)
    is_unproven = (balance == 0) | path.is_within(points, own.origin, AIRBORNE.clearance)
    return (balance > 0) | (is_unproven & _is_in_passing_dust(own, points, others, path))


def _find_foliage(own: LevelledCloud, chosen: Array, others: Sequence[LevelledCloud], path: SensorPath) -> Array:
    """Returns those of the `chosen` points (M indices) that lie in clear air off the path, near others' returns."""
    points = own.points[chosen]
    is_in_clear_air = own.chance_of_return(points, AIRBORNE.same_spot) < AIRBORNE.sparse_chance
    chosen = chosen[is_in_clear_air & ~path.is_within(points, own.origin, AIRBORNE.clearance)]
    returns = _count_returns(own, chosen, others, AIRBORNE.same_foliage, AIRBORNE.most_foliage_chance)
    return chosen[returns >= AIRBORNE.least_foliage_returns]


def _is_in_passing_dust(own: LevelledCloud, points: Array, others: Sequence[LevelledCloud], path: SensorPath) -> Array:
    """Tells which points (N x 3, metres from `own`'s sensor) lie in dense dust where others had clearer air.

    Those others map the place, so removing these points loses little.
    """
    if _floating_on_path(own, path) < AIRBORNE.dense_count:
        return np.zeros(len(points), bool)
    views = np.zeros(len(points), int)
    for other in others:
        if _floating_on_path(other, path) < AIRBORNE.dense_count:
            views += np.linalg.norm(other.from_origin(points, own.origin), axis=1) < AIRBORNE.good_view
    return views >= AIRBORNE.least_returns


def _floating_on_path(cloud: LevelledCloud, path: SensorPath) -> int:
    near = np.flatnonzero(cloud.ranges < AIRBORNE.max_range)
    on_path = near[path.is_within(cloud.points.take(near, axis=0), cloud.origin, AIRBORNE.path_radius)]
    return int(cloud.is_floating[on_path].sum()) if len(on_path) else 0  # most keyframes then need no backdrop


def _count_returns(
    own: LevelledCloud, chosen: Array, others: Sequence[LevelledCloud], radius: float, most_chance: float
) -> Array:
    """Counts the others that have a return near each `chosen` point (M indices) which their dust cannot explain."""
    counts = np.zeros(len(chosen), int)
    for other in others:
        placed = other.from_origin(own.points[chosen], own.origin)
        is_clear = other.chance_of_return(placed, radius) < most_chance
        counts[is_clear] += other.has_return(placed[is_clear], radius)
    return counts
