"""The seam between features and the estimator: a local map turns a sweep into normal equations on its motion."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from loopline_odometry.sweep import Placed, Sweep
from loopline_shared.agreement import Agreement
from loopline_shared.arrays import Array
from loopline_shared.degeneracy import constrain
from loopline_shared.messages import Scan

_TRUST = 0.2  # neighbouring points share their plane's error, so each counts for less than one


class Search(NamedTuple):
    """How wrong the pose may still be, in metres and radians, and whether it has moved enough to match again."""

    shift: float
    turn: float
    rematch: bool


class Evidence(NamedTuple):
    normal: Array  # [J r]^T [J r], over the sweep parameters of kernels.residuals
    agreement: Agreement
    unheld: list[Array]  # directions of translation that it says nothing about
    chance: float = 0.0  # the share of the score that depends on which features happened to be picked
    has_intensity: bool = False  # intensity residuals constrain those directions instead


def evidence_from(points: int, parts: Sequence[tuple[Array, Array]]) -> Evidence:
    """Each part is what plane_rows gives."""
    rows, facing = parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))
    normal, unheld = constrain(rows)
    return Evidence(normal * _TRUST, Agreement.of(points, facing), unheld)


class LocalMap(Protocol):
    def clear(self) -> None: ...

    def prepare(self, scan: Scan, kept: Array) -> Sweep:
        """The points that thinning kept, with any features. Once for each scan, however often it is tracked."""

    def begin(self, sweep: Sweep) -> None:
        """The calls that follow are about this sweep."""

    def linearise(self, poses: Array, aim: Array, search: Search) -> Evidence:
        """`poses` are world_from_lidar, evenly through the sweep."""

    def review_motion(self, placed: Placed, up: Array | None) -> float:
        """After an update: notes surfaces that have moved, and gives the background's shift; see movers.py."""

    def learn(self, placed: Placed, odometer: float) -> None:
        """Adds the sweep, now that its place is known."""
