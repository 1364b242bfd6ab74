"""Makes a smooth path through waypoints, and computes what an ideal IMU measures along it."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline
from scipy.ndimage import uniform_filter1d
from scipy.spatial.transform import Rotation

from loopline.simulator.thresholds import RIG_MOTION
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import GRAVITY, UP


class RigPath:
    """Gives the IMU's pose and ideal readings at any time, at a steady speed and with a little sway."""

    def __init__(self, waypoints: ArrayLike, speed: float, sway: float = 0.01, ramp_up: float = 0.0) -> None:
        """`waypoints` are N x 3, in metres in the world frame. `speed` is in m/s, and `sway` in radians.

        With a `ramp_up` of some seconds, the rig starts from rest.
        """
        corners = np.asarray(waypoints, float)
        lead_in = RIG_MOTION.lead_in_seconds
        backwards = (corners[0] - corners[1]) / np.linalg.norm(corners[0] - corners[1])
        corners = np.vstack([corners[0] + backwards * lead_in * speed, corners])
        arrivals = np.append(0, np.cumsum(np.linalg.norm(np.diff(corners, axis=0), axis=1))) / speed - lead_in
        ticks = np.arange(-lead_in, arrivals[-1], RIG_MOTION.knot_seconds)
        places = np.column_stack([np.interp(ticks, arrivals, axis) for axis in corners.T])
        for _ in range(RIG_MOTION.smoothing_passes):
            places = uniform_filter1d(places, RIG_MOTION.smoothing_knots, axis=0, mode="nearest")
        self._position = CubicSpline(ticks, places)
        self._sway = sway
        self._ramp_up = ramp_up
        self.seconds = float(arrivals[-1]) - RIG_MOTION.lead_out_seconds + ramp_up / 2

    def poses(self, times: Array) -> Array:
        """Returns world_from_imu (N x 4 x 4, metres) at `times` (N, seconds)."""
        progress, pace = times, np.ones_like(times)
        if self._ramp_up:
            phase = np.clip(times / self._ramp_up, 0, 1)
            pace = phase**2 * (3 - 2 * phase)
            progress = self._ramp_up * phase**3 * (1 - phase / 2) + np.maximum(times - self._ramp_up, 0)
        heading = self._position(progress, 1)
        angles = self._sway * pace[:, None] * np.sin(times[:, None] * RIG_MOTION.sway_rates + RIG_MOTION.sway_phases)
        angles[:, 0] += np.arctan2(heading[:, 1], heading[:, 0])
        angles[:, 1] -= np.arctan2(heading[:, 2], np.hypot(heading[:, 0], heading[:, 1]))
        poses = np.tile(np.eye(4), (len(times), 1, 1))
        poses[:, :3, :3], poses[:, :3, 3] = Rotation.from_euler("ZYX", angles).as_matrix(), self._position(progress)
        return poses

    def inertial(self, times: Array) -> tuple[Array, Array]:
        """Returns specific force (m/s^2) and angular velocity (rad/s), N x 3 in the IMU frame, at `times` (N, s)."""
        step = RIG_MOTION.difference_seconds
        before, now, after = (self.poses(times + offset) for offset in (-step, 0.0, step))
        acceleration = (before - 2 * now + after)[:, :3, 3] / step**2
        force = np.einsum("nji,nj->ni", now[:, :3, :3], acceleration + GRAVITY * UP)
        rotation = Rotation.from_matrix(before[:, :3, :3].transpose(0, 2, 1) @ after[:, :3, :3])
        return force, rotation.as_rotvec() / (2 * step)
