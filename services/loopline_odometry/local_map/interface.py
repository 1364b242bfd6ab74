"""The seam between features and the estimator: a local map turns a sweep into normal equations on its motion."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from loopline_odometry.preprocessing.sweep import PlacedSweep, Sweep
from loopline_shared.arrays import Array
from loopline_shared.messages import Scan
from loopline_shared.registration.degeneracy import normal_equations
from loopline_shared.registration.fitness import Fitness

_TRUST = 0.2  # neighbouring points share their plane's error, so each counts for less than one


class SearchWidth(NamedTuple):
    """How wrong the pose may still be, in metres and radians, and whether it has moved enough to match again."""

    shift: float
    turn: float
    rematch: bool


class LinearSystem(NamedTuple):
    normal: Array  # [J r]^T [J r], over the sweep parameters of kernels.residuals
    fitness: Fitness
    degenerate_directions: list[Array]  # directions of translation that it says nothing about
    chance: float = 0.0  # the share of the score that depends on which features happened to be picked
    has_intensity: bool = False  # intensity residuals constrain those directions instead


def linear_system_of(points: int, parts: Sequence[tuple[Array, Array]]) -> LinearSystem:
    """Each part is what plane_rows gives."""
    rows, facing = parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))
    normal, degenerate_directions = normal_equations(rows)
    return LinearSystem(normal * _TRUST, Fitness.of(points, facing), degenerate_directions)


class LocalMap(Protocol):
    def clear(self) -> None: ...

    def prepare(self, scan: Scan, kept: Array) -> Sweep:
        """The points that thinning kept, with any features. Once for each scan, however often it is tracked."""

    def begin(self, sweep: Sweep) -> None:
        """The calls that follow are about this sweep."""

    def linearise(self, poses: Array, beam_intrinsics: Array, search: SearchWidth) -> LinearSystem:
        """`poses` are world_from_lidar, evenly through the sweep."""

    def review_motion(self, placed: PlacedSweep, up: Array | None) -> float:
        """After an update: notes surfaces that have moved, and gives the background's shift; see movers.py."""

    def learn(self, placed: PlacedSweep, odometer: float) -> None:
        """Adds the sweep, now that its place is known."""
