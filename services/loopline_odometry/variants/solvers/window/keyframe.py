"""A keyframe of the window, and its LiDAR factors on itself and on older ones (equation S2 of docs/estimator.md)."""

import math

import numpy as np
from scipy.linalg import block_diag

from loopline_odometry.filter.iekf import Update, sweep_jacobian
from loopline_odometry.filter.thresholds import UPDATE
from loopline_odometry.local_map.interface import SearchWidth
from loopline_odometry.local_map.thresholds import PLANES
from loopline_odometry.variants.features.primitives import Factors
from loopline_odometry.variants.solvers.window.preintegration import Preintegration
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import skew
from loopline_shared.kernels.residuals import PARAMETERS
from loopline_shared.registration.degeneracy import normal_equations

_RIGID = 6  # a rotation and a translation, which the sweep parameters begin with


class WindowKeyframe:
    """A state that is being smoothed, with the factors that lead to it from the past.

    Its lines and planes are made of older keyframes' points. Those keyframes that were in the window when it was
    matched are its hosts, and the lines and planes move with them.
    """

    def __init__(self, update: Update, imu: Preintegration | None) -> None:
        """Starts from the filter's estimate. `imu` leads here from the keyframe before, if there is one."""
        self.imu = imu
        self.state = update.belief.state
        self.jacobian = update.jacobian  # PARAMETERS x SIZE, of the sweep parameters by the state
        self.travel = np.zeros(PARAMETERS)  # how far the window has moved the sweep parameters
        self.hosts: list[WindowKeyframe] = []
        self._prediction, self._origin = update.prediction, self.state.world_from_lidar[:3, 3]
        self._factors: list[Factors] = []
        self._matched_at = self._linearised_at = self._travels()
        self._augmented = np.zeros((PARAMETERS + 1, PARAMETERS + 1))  # [J r]^T [J r], over the hosts and then itself

    @property
    def poses(self) -> Array:
        """K x 3 x 4 world_from_lidar through the sweep, as smoothed so far."""
        return self._prediction.poses(self.state)

    @property
    def moved_since_match(self) -> float:
        """The metres by which its points have moved since then."""
        return metres_of(self.travel - self._matched_at[-1])

    @property
    def moved_since_linearisation(self) -> float:
        """The most metres by which its own or a host's points have moved since then."""
        return metres_of(self._travels() - self._linearised_at)

    def correct(self, error: Array) -> None:
        """Applies SIZE errors to the state."""
        self.travel = self.travel + self.jacobian @ error
        self.state = self.state.corrected(error)
        self._origin = self.state.world_from_lidar[:3, 3]
        self.jacobian = sweep_jacobian(self._prediction._replace(state=self.state))

    def set_factors(self, factors: list[Factors], hosts: list["WindowKeyframe"]) -> None:
        """Takes matches that were made with every keyframe where it is now. They must be linearised next."""
        self._factors, self.hosts = factors, hosts
        self._matched_at = self._travels()

    def set_fixed_factors(self, augmented: Array) -> None:
        """Takes a 13 x 13 linear system at its present state, from a map that cannot match a sweep again."""
        self._augmented = augmented

    def forget_factors(self) -> None:
        """Lets go of its hosts once it has left the window, so that no chain of them stays in memory."""
        self.set_factors([], [])

    def linearise(self, search: SearchWidth) -> None:
        """Deskews the points by the present state, and computes residuals, robust weights and Jacobians again."""
        poses, self._linearised_at = self.poses, self._travels()
        levers = [host.rigid_motion_about(poses[-1, :, 3]) for host in self.hosts]
        moved = self._linearised_at - self._matched_at
        motions = np.reshape([lever @ each for lever, each in zip(levers, moved[:-1], strict=True)], (-1, _RIGID))
        rows = np.concatenate([each.residuals(poses, search, motions)[0] for each in self._factors])
        normal_equations(rows)  # for its projection of weak directions out of the rows
        shares = np.concatenate([each.row_shares for each in self._factors])
        by_hosts = (shares[:, :, None] * rows[:, None, :_RIGID]).reshape(len(rows), _RIGID * len(levers))
        whole = np.hstack([-by_hosts, rows], dtype=float)
        columns = block_diag(*levers, np.eye(PARAMETERS + 1))
        self._augmented = PLANES.residual_weight * columns.T @ (whole.T @ whole) @ columns

    def linear_system(self) -> tuple[Array, Array]:
        """Gives H and b over the sweep parameters of its hosts and then its own, about where they are now."""
        hessian = self._augmented[:-1, :-1]
        return hessian, self._augmented[:-1, -1] + hessian @ (self._travels() - self._linearised_at).ravel()

    def rigid_motion_about(self, origin: Array) -> Array:
        """Gives the 6 x PARAMETERS Jacobian of the mid-sweep rotation and translation, about a point of the world."""
        about = np.eye(_RIGID)
        about[3:, :3] = skew(self._origin - origin)
        return np.hstack([about, about * (self._prediction.knots[0] / 2)])

    def _travels(self) -> Array:
        return np.array([each.travel for each in (*self.hosts, self)])


def metres_of(steps: Array) -> float:
    """Gives the most that any of some steps in the sweep parameters, (..., PARAMETERS), moves a typical point."""
    rows = steps.reshape(-1, PARAMETERS).tolist()
    return max(math.hypot(*row[3:_RIGID]) + UPDATE.typical_range * math.hypot(*row[:3]) for row in rows)
