"""Finds returns from dust, fog, rain and snow, by geometry alone.

They float in front of what the beams end on, and do not come back in the same place. Leaves and wires float too,
so a keyframe is searched only if some of its floating points lie where the rig itself went.
"""

from collections.abc import Sequence

import numpy as np

from loopline_maps.labelling.driven_way import DrivenWay
from loopline_maps.labelling.witness import Witness
from loopline_shared.arrays import Array

_WAY_RADIUS = 0.5  # metres around the sensor's path that nothing thin lasts in
_LIGHT = 4  # floating points in the way, for keyframes in a row; traffic and walkers on KITTI and NCLT leave 2
_HEAVY = 12  # the same, for one keyframe alone; they leave 4 at most
_DENSE = 60  # the same, where dust stops most beams; stopping a tenth of KITTI's leaves 40
_GOOD_VIEW = 25.0  # metres within which a keyframe maps a place well
_FARTHEST = 15.0  # metres; the echo of so small a thing is weak, and farther off there are more leaves than flakes
_MARGIN = 0.15  # metres that a beam must go past a point; over the noise of range and pose
_SAME_SPOT = 0.2  # metres within which another keyframe's return is the same thing; about a cell of its thinning
_RETURNS = 3  # keyframes that must return from there; in dense dust, two often do by chance
_MOST_CHANCE = 0.04  # of a return from dust within that spot, above which a keyframe vouches for nothing
_SAME_FOLIAGE = 0.4  # metres; sparse beams seldom strike the same leaf twice
_FOLIAGE_RETURNS = 2  # keyframes that must return from there
_MOST_FOLIAGE_CHANCE = 0.1  # of a return from dust within that
_CLEARANCE = 2.0  # metres from the sensor's path, within which no leaves are expected


def is_obscured(own: Witness, adjacent: Sequence[Witness], way: DrivenWay) -> bool:
    """Whether the air was full at a keyframe. Weather lasts, so a little must show in the `adjacent` ones too."""
    count = _floating_in_way(own, way)
    if not 0 < count < _HEAVY:
        return count > 0
    return bool(np.median([count, *(_floating_in_way(each, way) for each in adjacent)]) >= _LIGHT)


def find_airborne(own: Witness, suspects: Array, others: Sequence[Witness], way: DrivenWay) -> Array:
    """Those of `suspects`, indices of `own`'s points, that beams went past and that other keyframes do not confirm."""
    suspects = suspects[own.ranges[suspects] < _FARTHEST]
    points = own.points[suspects]
    balance = own.is_floating[suspects].astype(int)  # keyframes whose beams went past, less those that stopped there
    for other in others:
        placed = other.from_origin(points, own.origin)
        through, seen = other.backdrop.test(placed, _MARGIN)
        balance += through
        balance -= seen & ~through & (other.chance_of_return(placed, _SAME_SPOT) < _MOST_CHANCE)
    is_unproven = (balance == 0) | way.is_within(points + own.origin, _CLEARANCE)
    suspects = suspects[(balance > 0) | (is_unproven & _is_in_passing_cloud(own, points, others, way))]
    suspects = suspects[_returns(own, suspects, others, _SAME_SPOT, _MOST_CHANCE) < _RETURNS]

    points = own.points[suspects]
    is_thin_air = own.chance_of_return(points, _SAME_SPOT) < _MOST_CHANCE / 2
    doubtful = suspects[is_thin_air & ~way.is_within(points + own.origin, _CLEARANCE)]
    foliage = doubtful[_returns(own, doubtful, others, _SAME_FOLIAGE, _MOST_FOLIAGE_CHANCE) >= _FOLIAGE_RETURNS]
    return np.setdiff1d(suspects, foliage)


def _is_in_passing_cloud(own: Witness, points: Array, others: Sequence[Witness], way: DrivenWay) -> Array:
    """Which points were seen in dense dust, at a place that others saw in better air. Little is lost with these."""
    views = np.zeros(len(points), int)
    for other in others if _floating_in_way(own, way) >= _DENSE else ():
        if _floating_in_way(other, way) < _DENSE:
            views += np.linalg.norm(other.from_origin(points, own.origin), axis=1) < _GOOD_VIEW
    return views >= _RETURNS


def _floating_in_way(witness: Witness, way: DrivenWay) -> int:
    floating = witness.points[witness.is_floating & (witness.ranges < _FARTHEST)]
    return int(way.is_within(floating + witness.origin, _WAY_RADIUS).sum())


def _returns(own: Witness, chosen: Array, others: Sequence[Witness], radius: float, most_chance: float) -> Array:
    """How many of the others have a return near each chosen point, where their own dust is too thin to explain it."""
    counts = np.zeros(len(chosen), int)
    for other in others:
        placed = other.from_origin(own.points[chosen], own.origin)
        is_clear = other.chance_of_return(placed, radius) < most_chance
        counts[is_clear] += other.has_return(placed[is_clear], radius)
    return counts
