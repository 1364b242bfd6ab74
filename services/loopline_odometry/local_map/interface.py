"""What the estimator asks of a local map: a linear system on the sweep parameters."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from loopline_odometry.local_map.thresholds import PLANES
from loopline_odometry.preprocessing.sweep import PlacedSweep, Sweep
from loopline_shared.arrays import Array
from loopline_shared.messages import Scan
from loopline_shared.registration.degeneracy import normal_equations
from loopline_shared.registration.fitness import Fitness

# What plane_rows gives: whitened rows of Jacobian and residual, and the normals from which the fitness is computed.
Residuals = tuple[Array, Array]


class SearchWidth(NamedTuple):
    """How wrong the pose may still be. It widens the robust kernel (equation 14 of docs/estimator.md)."""

    translation: float  # metres
    rotation: float  # radians
    rematch: bool  # the pose has moved enough for points to be matched again


class LinearSystem(NamedTuple):
    """A sweep's residuals, linearised in the sweep parameters."""

    augmented: Array  # 13 x 13: [J r]^T [J r], so H with b in its last column (equation 15)
    fitness: Fitness
    degenerate_directions: list[Array]  # unit vectors in world axes, along which geometry leaves translation free
    score_variability: float = 0.0  # the share of the score that depends on which features happened to be picked
    has_intensity: bool = False  # intensity residuals constrain those directions instead
    turns: Array | None = None  # K x 3 x 3: where the map has found that the rate changes within the sweep; see turned

    @property
    def free_directions(self) -> list[Array]:
        """The degenerate directions, unless intensity constrains them."""
        return [] if self.has_intensity else self.degenerate_directions


def linear_system_of(points: int, parts: Sequence[Residuals]) -> LinearSystem:
    """Sums the residuals of several kinds of feature. `points` is how many were offered for matching."""
    if len(parts) == 1:
        rows, normals = parts[0]
    else:
        rows = np.concatenate([part[0] for part in parts])
        normals = np.concatenate([part[1] for part in parts])
    augmented, degenerate_directions = normal_equations(rows)
    return LinearSystem(augmented * PLANES.residual_weight, Fitness.of(points, normals), degenerate_directions)


def turned(poses: Array, turns: Array | None) -> Array:
    """Turns each of K x 3 x 4 world_from_lidar poses on the spot, by K x 3 x 3 rotations in world axes."""
    return poses if turns is None else np.concatenate([turns @ poses[:, :, :3], poses[:, :, 3:]], axis=2)


class LocalMap(Protocol):
    """The recent surroundings, in the estimator's world frame."""

    def clear(self) -> None: ...

    def prepare(self, scan: Scan, kept: Array) -> Sweep:
        """Makes a sweep of the points with the `kept` indices, with any features. It is called once for each scan."""

    def set_sweep(self, sweep: Sweep) -> None:
        """Chooses the sweep that the following calls are about."""

    def linearise(self, poses: Array, search: SearchWidth) -> LinearSystem:
        """Matches the sweep at K x 3 x 4 world_from_lidar `poses`, which are spaced evenly through it."""

    def find_moving_surfaces(self, placed: PlacedSweep, up: Array | None) -> float:
        """Gives the background's offset after an update; see MovingSurfaces.update."""

    def insert(self, placed: PlacedSweep, odometer: float) -> None:
        """Adds the sweep at its final pose. `odometer` is the metres travelled, by which old parts are forgotten."""
