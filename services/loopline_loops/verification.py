"""Reasons to refuse an alignment. One false loop ruins a map, and a missed one is made up by the next keyframe."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from loopline_loops.alignment.fine import Alignment, align_finely
from loopline_loops.submaps import Submap
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import invert, make_pose, separation, transform

_SAMPLE = 2000
_FEWEST_UPRIGHT = 100
_RIVAL_SHIFTS = (1.5, -1.5, 3.0, -3.0, 4.5, -4.5, 6.0, -6.0)  # metres


class VerificationThresholds(NamedTuple):
    overlap: float
    fit: float = 0.45
    conflicts: float = 0.12
    rival: float = 0.9  # of the winner's score

    def stricter(self) -> "VerificationThresholds":
        """Between runs, where no odometry can object."""
        return VerificationThresholds(self.overlap + (1 - self.overlap) / 5, 0.55, 0.06, 0.8)


class Measures(NamedTuple):
    overlap: float  # the share of the new submap's upright points that lie on the old one
    fit: float
    conflicts: float  # the share of either's lasting upright points that the other's beams went through


def measure(old: Submap, new: Submap, alignment: Alignment) -> Measures:
    pose = alignment.old_from_new
    if min(len(old.upright), len(new.upright)) < _FEWEST_UPRIGHT:
        return Measures(0.0, 0.0, 0.0)
    new_in_old, old_in_new = transform(pose, _sample(new.upright)), transform(invert(pose), _sample(old.upright))
    overlap = float((old.voxels.counts(new_in_old, old.voxels.levels[1]) > 0).mean())
    conflicts, seen = np.add(_conflicts(old, new, new_in_old, old.cell), _conflicts(new, old, old_in_new, old.cell))
    return Measures(overlap, alignment.fitness.worst_fit, float(conflicts / (seen + 10)))


def _conflicts(viewer: Submap, owner: Submap, placed: Array, margin: float) -> tuple[int, int]:
    """How many of `owner`'s sampled points, `placed` in `viewer`'s frame, it saw through; and how many it could judge.

    Traffic leaves trails in a submap, close by and in plain view. They say nothing about the place, and do not count.
    """
    through, seen = viewer.free_space.test(placed, margin)
    transient = int(owner.is_transient(_sample(owner.upright)[through]).sum())
    return int(through.sum()) - transient, int(seen.sum()) - transient


def misfit(measures: Measures, demands: VerificationThresholds) -> str | None:
    if measures.overlap < demands.overlap:
        return f"overlap: only {measures.overlap:.0%} of the upright points coincide"
    if measures.fit < demands.fit:
        return f"fit: in one direction only {measures.fit:.0%} of the matched points lie on their planes"
    if measures.conflicts > demands.conflicts:
        return f"free space: {measures.conflicts:.0%} of the points stand where the other visit saw nothing"
    return None


def ambiguity(
    old: Submap, new: Submap, winner: Alignment, others: Iterable[Array], demands: VerificationThresholds
) -> str | None:
    """Looks for another pose that fits about as well: among `others`, and along the least constrained direction."""
    pose, few = winner.old_from_new, _SAMPLE // 3
    strengths, axes = np.linalg.eigh(winner.fitness.agreeing)
    shifts = _RIVAL_SHIFTS if strengths[0] < 0.25 * strengths[1] or new.scale < 6 else ()
    bar = demands.rival * align_finely(old, new, pose, few).fitness.score
    for guess in [*others, *(make_pose(pose[:3, :3], pose[:3, 3] + shift * axes[:, 0]) for shift in shifts)]:
        rival = align_finely(old, new, guess, few)
        metres, radians = separation(rival.old_from_new, pose)
        if (metres > 0.7 or radians > 0.05) and rival.fitness.score > bar:
            return f"ambiguous: a pose {metres:.1f} m and {np.degrees(radians):.0f} degrees away fits about as well"
    return None


def _sample(points: Array) -> Array:
    return points[:: max(len(points) // _SAMPLE, 1)]
