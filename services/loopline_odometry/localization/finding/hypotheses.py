"""Weighs the places at which the robot may be against each other, and against what is known beforehand."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from loopline_odometry.localization.finding.pose_priors import PosePrior
from loopline_odometry.localization.finding.search import is_same_pose
from loopline_odometry.localization.finding.thresholds import HYPOTHESES, POSE_PRIORS
from loopline_odometry.localization.map_filter import MapBelief
from loopline_odometry.localization.view import Comparison, OdomScan
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import separation


class Hypothesis(NamedTuple):
    """One place at which the robot may be."""

    belief: MapBelief
    has_known_rivals: bool  # the search that found it was complete, so that no place which looks alike was missed
    rival: float = 0.0  # the share of its view that the best other place of that search explained
    stands_out_since: Array | None = None  # the place in the odom frame from which it has fitted clearly better
    matches: int = 0  # scans in a row


Compared = tuple[Hypothesis, Comparison]


def survivors_of(compared: list[Compared]) -> list[Compared]:
    """Gives those that no other explains the view clearly better than (equation M4 of docs/estimator.md).

    A point that neither of two explains counts for neither, so passers-by and new things decide nothing.
    """
    if not compared:
        return []
    explained = np.array([comparison.is_explained for _, comparison in compared], np.float32)
    lead = explained @ (1 - explained).T  # the points that each explains, and each other does not
    least = max(HYPOTHESES.winning_points, HYPOTHESES.winning_share * explained.shape[1])
    is_beaten = (lead >= np.maximum(HYPOTHESES.winning_ratio * lead.T, least)).any(axis=0)
    survivors: list[Compared] = []
    for each, has_lost in zip(compared, is_beaten, strict=True):
        if not has_lost and not any(is_same_pose(each[0].belief, other.belief) for other, _ in survivors):
            survivors.append(each)
    return survivors


def with_best_rival(hypothesis: Hypothesis, compared: list[Compared]) -> Hypothesis:
    """Notes how well the best other place fits. Another pose at the same place is no look-alike."""
    position = hypothesis.belief.map_from_lidar
    rivals = (
        comparison.explained
        for other, comparison in compared
        if np.any(np.greater(separation(position, other.belief.map_from_lidar), HYPOTHESES.same_place))
    )
    return hypothesis._replace(rival=max(rivals, default=0.0))


def judged(hypothesis: Hypothesis, comparison: Comparison, origin: Array) -> Compared:
    """Notes whether it leaves far less unexplained than its best rival did."""
    if 1 - comparison.explained > HYPOTHESES.look_alike_share * (1 - hypothesis.rival):
        return hypothesis._replace(stands_out_since=None), comparison
    since = origin if hypothesis.stands_out_since is None else hypothesis.stands_out_since
    return hypothesis._replace(stands_out_since=since), comparison


def is_proved(hypothesis: Hypothesis, comparison: Comparison, origin: Array) -> bool:
    """Says whether the view alone shows that it is right.

    The best of many places that look alike is still wrong if the robot is in a like building, or in an unmapped wing.
    """
    if 1 - comparison.explained <= HYPOTHESES.always_unexplained:
        return True
    if hypothesis.rival < HYPOTHESES.look_alike:
        return comparison.explained >= hypothesis.rival + HYPOTHESES.least_lead
    since = hypothesis.stands_out_since
    return since is not None and math.dist(origin, since) > HYPOTHESES.proving_metres


def favoured_among(hypotheses: list[Hypothesis], origin: Array, pose_priors: Sequence[PosePrior]) -> list[Hypothesis]:
    """Gives those inside the first prior that has any, or else all."""
    for prior in pose_priors:
        if inside := [each for each in hypotheses if prior.contains(each.belief.map_from_odom, origin)]:
            return inside
    return hypotheses


def is_vetoed(belief: MapBelief, scan: OdomScan, pose_priors: Sequence[PosePrior]) -> bool:
    binding = (prior for prior in pose_priors if prior.is_binding)
    return any(prior.excess(belief.map_from_odom, scan.origin) > POSE_PRIORS.fix_veto for prior in binding)
