"""The angular acceleration within a sweep, of a rig that is swung and has no gyro.

The filter turns a sweep at one rate. Fitted so, a swung scanner's attitude at the sweep's end is degrees off. Here the
rate goes on changing as it has since the last sweep, which bends the poses between the sweep's two ends
(equation 8a of docs/estimator.md).
"""

import math

import numpy as np
from scipy.spatial.transform import Rotation

from loopline_odometry.preprocessing.sweep import Sweep
from loopline_odometry.variants.features.thresholds import SWING
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import rotation_log
from loopline_shared.geometry.time import to_seconds
from loopline_shared.kernels.residuals import ANGULAR_VELOCITY, ROTATION


class Swing:
    """Bends sweeps. All `poses` are K x 3 x 4 world_from_lidar, spaced evenly through the sweep."""

    def __init__(self) -> None:
        self._rate = np.zeros(3)  # rad/s in world axes: the last sweep's mean
        self._stamp: int | None = None  # that sweep's
        self._variance = SWING.first_change**2  # (rad/s)^2: of the rate's change from sweep to sweep

    def turns(self, sweep: Sweep, poses: Array) -> Array | None:
        """Gives K x 3 x 3 rotations in world axes to add to the poses, or None for a steady rig or one with a gyro."""
        is_swung = math.sqrt(self._variance) * sweep.span / 8 > SWING.least_bend
        if self._stamp is None or not (is_swung and sweep.lacks_gyro):
            return None
        by_rate = self._angles_by_rate(sweep, np.linspace(-sweep.span, 0, len(poses)))
        return Rotation.from_rotvec(np.outer(by_rate, _mean_rate(sweep, poses) - self._rate)).as_matrix()

    def bend_rows(self, sweep: Sweep, rows: Array, times: Array) -> None:
        """Adds to the N x ROW `rows` of points at N `times` how those turns depend on the sweep's rate."""
        by_rate = self._angles_by_rate(sweep, times)[:, None]
        rows[:, ANGULAR_VELOCITY : ANGULAR_VELOCITY + 3] += rows[:, ROTATION : ROTATION + 3] * by_rate

    def watch(self, sweep: Sweep, poses: Array) -> None:
        """Takes a sweep's final poses."""
        rate = _mean_rate(sweep, poses)
        if self._stamp is not None:
            self._variance += SWING.smoothing * (float(((rate - self._rate) ** 2).mean()) - self._variance)
        self._rate, self._stamp = rate, sweep.stamp

    def _angles_by_rate(self, sweep: Sweep, times: Array) -> Array:
        """Gives the turn at `times` for each rad/s gained since the last sweep: a parabola that is 0 at both ends."""
        seconds = max(to_seconds(sweep.stamp - (self._stamp or 0)), sweep.span)
        return times * (times + sweep.span) / (2 * seconds)


def _mean_rate(sweep: Sweep, poses: Array) -> Array:
    return rotation_log(poses[-1, :, :3] @ poses[0, :, :3].T) / sweep.span
