"""Matches a run's latest keyframes with a stretch of older ones (Chen et al., section IV-A).

A trajectory is a straight line through the distance matrix. Its axes count metres of travel and not keyframes, so that
it also fits where keyframes are made at another rate, or have been pruned.
"""

import bisect
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from statistics import fmean
from typing import NamedTuple

import numpy as np

from loopline_loops.recognition.thresholds import SEQUENCE
from loopline_shared.relocalization.drift import farthest_drift
from loopline_shared.store.keyframe_log import KeyframeLog


class Cell(NamedTuple):
    """Names one entry of the distance matrix."""

    old: int
    new: int
    viewpoint: int  # of the new keyframe


Trajectory = tuple[Cell, ...]  # from the newest keyframe back, without the cells that have no old keyframe


class ScoredTrajectory(NamedTuple):
    """Holds a trajectory's difference score, and the cell at which it ends. They sort by score."""

    score: float
    end: Cell


class QuerySequence:
    """Holds a keyframe and some before it, and lays trajectories through the nodes below `before`."""

    def __init__(self, log: KeyframeLog, node: int, before: int) -> None:
        self._log = log
        self._before = before
        steps = range(-SEQUENCE.stride, -SEQUENCE.stride * SEQUENCE.length, -SEQUENCE.stride)
        self.nodes = [node, *log.neighbours(node, steps)]  # the newest first
        self._travel = log.column("travel", self.nodes)

    def trajectories_through(self, cell: Cell) -> Iterator[Trajectory]:
        """Yields one for each velocity, if it reaches the newest keyframe."""
        run, rank = self._log.run_of(cell.old), self._log.rank(cell.old)
        stretch = run[max(rank - SEQUENCE.reach, 0) : min(rank + SEQUENCE.reach, bisect.bisect_left(run, self._before))]
        ahead = np.outer(SEQUENCE.velocities, self._travel - self._log.travel(cell.new))
        gaps = np.abs(self._log.column("travel", stretch) - self._log.travel(cell.old) - ahead[..., None])
        for nearest, is_found in zip(gaps.argmin(axis=2), gaps.min(axis=2) < SEQUENCE.most_gap, strict=True):
            if is_found[0]:
                yield tuple(Cell(stretch[nearest[k]], self.nodes[k], cell.viewpoint) for k in np.flatnonzero(is_found))

    def ranked(
        self, trajectories: Iterable[Trajectory], distances: Mapping[Cell, float], most_penalty: float
    ) -> list[ScoredTrajectory]:
        """Scores each by the mean of its `distances`, and returns them best first.

        No cell counts as more than `most_penalty` worse than the end, since two ways that cross share only one place.
        """
        scored = []
        for cells in trajectories:
            worst = distances[cells[0]] + most_penalty
            along = [min(distances[cell], worst) for cell in cells] + [worst] * (len(self.nodes) - len(cells))
            scored.append(ScoredTrajectory(fmean(along), cells[0]))
        return sorted(scored)


def is_unique(ranked: Sequence[ScoredTrajectory], log: KeyframeLog) -> bool:
    """Applies the windowed uniqueness test: the best must clearly beat the best that ends at another place."""
    best = ranked[0]
    rival = next((each for each in ranked if _is_elsewhere(log, each.end.old, best.end.old)), None)
    return rival is None or best.score < SEQUENCE.most_score_ratio * rival.score


def _is_elsewhere(log: KeyframeLog, a: int, b: int) -> bool:
    """Tells whether two old keyframes are surely outside one window. Another lap or run may show the same place."""
    if log.run_id(a) != log.run_id(b):
        return False
    apart = math.dist(log.odom(a)[:3, 3], log.odom(b)[:3, 3])
    return apart > SEQUENCE.window + farthest_drift(abs(log.travel(a) - log.travel(b)))
