"""The seam between features and the estimator: a local map turns a sweep into normal equations on its motion."""

from typing import NamedTuple, Protocol

from loopline_odometry.sweep import Placed, Sweep
from loopline_shared.agreement import Agreement
from loopline_shared.arrays import Array


class Search(NamedTuple):
    """How wrong the pose may still be, in metres and radians, and whether it has moved enough to match again."""

    shift: float
    turn: float
    rematch: bool


class Evidence(NamedTuple):
    normal: Array  # [J r]^T [J r], over the sweep parameters of kernels.residuals
    agreement: Agreement
    unheld: list[Array]  # directions of translation that it says nothing about


class LocalMap(Protocol):
    def clear(self) -> None: ...

    def begin(self, sweep: Sweep) -> None:
        """Picks the sweep's features. The calls that follow are about this sweep."""

    def linearise(self, poses: Array, aim: Array, search: Search) -> Evidence:
        """`poses` are world_from_lidar, evenly through the sweep."""

    def learn(self, placed: Placed, odometer: float) -> None:
        """Adds the sweep, now that its place is known."""
