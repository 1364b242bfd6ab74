"""Verifies an aligned candidate. One false loop ruins a map, while the next keyframe makes up for a missed one."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from loopline_loops.alignment.fine import Alignment, align_finely
from loopline_loops.candidates import Candidate
from loopline_loops.recognition.odometry_prior import ExpectedPose, OdometryPrior
from loopline_loops.submaps import Submap
from loopline_loops.thresholds import CANDIDATES, SUBMAP, VERIFICATION
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import adjoint, invert, make_pose, separation, transform
from loopline_shared.messages import Loop, Refusal
from loopline_shared.messages.backend import BY_RADIUS
from loopline_shared.relocalization.drift import mahalanobis, pose_error
from loopline_shared.relocalization.thresholds import DRIFT
from loopline_shared.store.keyframe_log import KeyframeLog


class AlignmentQuality(NamedTuple):
    """Holds how well two aligned submaps agree, as shares from 0 to 1."""

    overlap: float  # of the new submap's upright points, those that lie on the old one
    fit: float  # of the matched points, those that lie on their planes, in the worst direction
    conflicts: float  # of either's static upright points, those that the other's beams went through


class AcceptanceLimits(NamedTuple):
    """Holds the limits that apply to one candidate."""

    least_overlap: float
    least_fit: float
    most_conflicts: float
    rival_share: float

    @classmethod
    def of(cls, min_overlap: float, *, strict: bool) -> "AcceptanceLimits":
        """Returns the limits for the setting `loops.min_overlap`; `strict` is for a candidate without a pose prior."""
        if not strict:
            return cls(min_overlap, VERIFICATION.least_fit, VERIFICATION.most_conflicts, VERIFICATION.rival_share)
        return cls(
            min_overlap + (1 - min_overlap) / VERIFICATION.strict_overlap_divisor,
            VERIFICATION.strict_least_fit,
            VERIFICATION.strict_most_conflicts,
            VERIFICATION.strict_rival_share,
        )


def verify(
    candidate: Candidate, old: Submap, new: Submap, alignment: Alignment, others: Iterable[Array], min_overlap: float
) -> Loop | Refusal:
    """Returns the loop, or the first reason to refuse it. `others` are the aligner's runners-up, as old_from_new."""
    a_from_b = lidar_pose(old, new, alignment)
    limits = AcceptanceLimits.of(min_overlap, strict=candidate.expected is None)
    quality = measure_quality(old, new, alignment, limits.most_conflicts)
    reason = (
        check_quality(quality, limits)
        or _check_degeneracy(alignment, candidate)
        or check_drift(a_from_b, candidate.expected)
    )
    if not reason and not _is_confirmed(a_from_b, candidate.expected):
        reason = check_ambiguity(old, new, alignment, others, limits)
    if reason:
        return candidate.refusal(reason)
    to_level = adjoint(new.level_from_lidar)
    return Loop(
        node_a=candidate.a,
        node_b=candidate.b,
        a_from_b=a_from_b,
        information=to_level.T @ alignment.information @ to_level,  # equation L8 of docs/estimator.md
        overlap=quality.overlap,
        found_by=candidate.found_by,
    )


def lidar_pose(old: Submap, new: Submap, alignment: Alignment) -> Array:
    """Returns a_from_b (4, 4), between the LiDAR frames of the two submaps' central keyframes."""
    return invert(old.level_from_lidar) @ alignment.old_from_new @ new.level_from_lidar


def measure_quality(old: Submap, new: Submap, alignment: Alignment, harmless: float = 0.0) -> AlignmentQuality:
    """Measures overlap, fitness and free-space conflicts: equations L2, L3 and L4 of docs/estimator.md.

    A share of conflicts up to `harmless` is an upper bound, since it is costly to find those that traffic has caused.
    """
    if min(len(old.upright), len(new.upright)) < VERIFICATION.least_upright:
        return AlignmentQuality(0.0, 0.0, 0.0)
    new_sample, old_sample = _sample(new.upright), _sample(old.upright)
    new_in_old = transform(alignment.old_from_new, new_sample)
    overlap = float((old.voxels.counts(new_in_old, old.voxels.levels[1]) > 0).mean())
    new_gone, new_judged = old.free_space.test(new_in_old, old.cell)
    old_gone, old_judged = new.free_space.test(transform(invert(alignment.old_from_new), old_sample), old.cell)
    gone, judged = new_gone.sum() + old_gone.sum(), new_judged.sum() + old_judged.sum() + VERIFICATION.conflict_prior
    transient = 0
    if gone > harmless * judged:  # the trails of traffic, which their own submap saw through, say nothing of the place
        transient = new.is_transient(new_sample[new_gone]).sum() + old.is_transient(old_sample[old_gone]).sum()
    conflicts = float((gone - transient) / (judged - transient))
    return AlignmentQuality(overlap, alignment.fitness.worst_fit, conflicts)


def check_quality(quality: AlignmentQuality, limits: AcceptanceLimits) -> str | None:
    """Returns a reason to refuse if a measure is beyond its limit."""
    if quality.overlap < limits.least_overlap:
        return f"overlap: only {quality.overlap:.0%} of the upright points coincide"
    if quality.fit < limits.least_fit:
        return f"fit: in one direction only {quality.fit:.0%} of the matched points lie on their planes"
    if quality.conflicts > limits.most_conflicts:
        return f"free space: {quality.conflicts:.0%} of the points stand where the other visit saw nothing"
    return None


def check_ambiguity(
    old: Submap, new: Submap, alignment: Alignment, others: Iterable[Array], limits: AcceptanceLimits
) -> str | None:
    """Returns a reason to refuse if another pose fits about as well: equation L6 of docs/estimator.md.

    It starts from `others`, each an old_from_new (4, 4) of the level frames, and along the weakest direction.
    """
    pose = alignment.old_from_new
    guesses = list(others)
    eigenvalues, axes = np.linalg.eigh(alignment.fitness.agreeing)
    if eigenvalues[0] < VERIFICATION.weak_direction_share * eigenvalues[1] or new.scale < SUBMAP.open_scene_range:
        guesses += [make_pose(pose[:3, :3], pose[:3, 3] + offset * axes[:, 0]) for offset in VERIFICATION.rival_offsets]
    most_score = limits.rival_share * align_finely(old, new, pose, VERIFICATION.rival_points).fitness.score
    for guess in guesses:
        rival = align_finely(old, new, guess, VERIFICATION.rival_points)
        metres, radians = separation(rival.old_from_new, pose)
        is_distinct = metres > VERIFICATION.distinct_translation or radians > VERIFICATION.distinct_rotation
        if is_distinct and rival.fitness.score > most_score:
            return f"ambiguous: a pose {metres:.1f} m and {np.degrees(radians):.0f} degrees away fits about as well"
    return None


def another_place_fits(
    loop: Loop,
    rivals: Iterable[Candidate],
    log: KeyframeLog,
    odometry: OdometryPrior,
    align_and_verify: Callable[[Candidate], Loop | Refusal],
) -> bool:
    """Tells whether a rival in the same old run passes verification too, at a place that drift cannot explain."""
    odom_from_b = log.odom(loop.node_a) @ loop.a_from_b  # in the old run's odom frame
    for rival in rivals:
        if log.run_id(rival.a) != log.run_id(loop.node_a):
            continue
        odom_from_rival = log.odom(rival.a)
        if separation(odom_from_rival, odom_from_b)[0] <= CANDIDATES.same_place:
            continue
        other = align_and_verify(rival)
        if isinstance(other, Loop):
            # On another lap it may be the same place, moved by drift.
            drift = odometry.relative(*sorted((loop.node_a, rival.a))).most_drift
            if separation(odom_from_rival @ other.a_from_b, odom_from_b)[0] > drift:
                return True
    return False


def _check_degeneracy(alignment: Alignment, candidate: Candidate) -> str | None:
    """Returns a reason to refuse if a direction is degenerate, unless a tight pose prior was the initial guess."""
    if not alignment.degenerate_directions:
        return None
    if candidate.expected is not None and candidate.found_by == BY_RADIUS:
        translation_variance = candidate.expected.covariance[3:, 3:].trace()
        if translation_variance < 2 * VERIFICATION.degenerate_sigma**2:
            return None
    return "degenerate: the scene leaves a direction free, and odometry is not sure of it"


def check_drift(a_from_b: Array, expected: ExpectedPose | None) -> str | None:
    """Returns a reason to refuse if `a_from_b` (4, 4) is outside the gate: equation L5 of docs/estimator.md."""
    if expected is not None and mahalanobis(pose_error(expected.a_from_b, a_from_b), expected.covariance) > DRIFT.gate:
        metres, radians = separation(a_from_b, expected.a_from_b)
        return f"odometry: it cannot have drifted {metres:.1f} m and {math.degrees(radians):.0f} degrees"
    return None


def _is_confirmed(a_from_b: Array, expected: ExpectedPose | None) -> bool:
    """Tells whether `a_from_b` (4, 4) is so near to the pose prior that no rival pose needs to be tried."""
    if expected is None:
        return False
    metres, radians = separation(a_from_b, expected.a_from_b)
    return metres < VERIFICATION.confirmed_translation and radians < VERIFICATION.confirmed_rotation


def _sample(points: Array) -> Array:
    return points[:: max(len(points) // VERIFICATION.sample, 1)]
