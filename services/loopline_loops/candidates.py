"""Puts one candidate to the test: align, then verify."""

import math
from typing import NamedTuple

from loopline_loops.alignment.choice import propose
from loopline_loops.alignment.fine import Alignment, align_finely, slide_by_intensity
from loopline_loops.submaps import Submap
from loopline_loops.verification import VerificationThresholds, ambiguity, measure, misfit
from loopline_shared.arrays import Array
from loopline_shared.config.settings import LoopSettings
from loopline_shared.geometry.se3 import adjoint, invert, separation
from loopline_shared.messages import Loop, Refusal
from loopline_shared.messages.backend import BY_RADIUS
from loopline_shared.relocalization.drift import GATE, mahalanobis, pose_error

_BACKED = (0.7, math.radians(2))  # within this of odometry, odometry vouches for an alignment
_SURE_ALONG = 0.7  # metres of doubt within which odometry may stand in for a direction that the scene leaves free


class Candidate(NamedTuple):
    a: int
    b: int
    found_by: str
    expected: tuple[Array, Array] | None  # a_from_b by odometry and its covariance, where odometry links the two


def try_candidate(candidate: Candidate, old: Submap, new: Submap, settings: LoopSettings) -> Loop | Refusal:
    a, b, found_by, expected = candidate
    odometry = old.level_from_lidar @ expected[0] @ invert(new.level_from_lidar) if expected else None
    if not (guesses := propose(settings.aligner, old, new, odometry, found_by == BY_RADIUS)):
        return Refusal(node_a=a, reason="alignment: the two submaps have no shape in common", found_by=found_by)
    alignment = slide_by_intensity(old, new, align_finely(old, new, guesses[0]))
    a_from_b = invert(old.level_from_lidar) @ alignment.old_from_new @ new.level_from_lidar
    demands, measures = (
        VerificationThresholds(settings.min_overlap)
        if expected
        else VerificationThresholds(settings.min_overlap).stricter(),
        measure(old, new, alignment),
    )
    metres, radians = separation(a_from_b, expected[0]) if expected else (math.inf, math.inf)

    reason = misfit(measures, demands) or _looseness(
        alignment, expected[1] if expected and found_by == BY_RADIUS else None
    )
    if not reason and expected and mahalanobis(pose_error(expected[0], a_from_b), expected[1]) > GATE:
        reason = f"odometry: it cannot have drifted {metres:.1f} m and {math.degrees(radians):.0f} degrees"
    if not reason and not (metres < _BACKED[0] and radians < _BACKED[1]):
        reason = ambiguity(old, new, alignment, guesses[1:], demands)
    if reason:
        return Refusal(node_a=a, reason=reason, found_by=found_by)
    to_level = adjoint(new.level_from_lidar)
    information = to_level.T @ alignment.information @ to_level
    return Loop(
        node_a=a, node_b=b, a_from_b=a_from_b, information=information, overlap=measures.overlap, found_by=found_by
    )


def _looseness(alignment: Alignment, doubt: Array | None) -> str | None:
    if not alignment.degenerate_directions or (doubt is not None and doubt[3:, 3:].trace() < 2 * _SURE_ALONG**2):
        return None
    return "degenerate: the scene leaves a direction free, and odometry is not sure of it"
