"""A smooth way through waypoints, and what an ideal IMU feels along it."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline
from scipy.ndimage import uniform_filter1d
from scipy.spatial.transform import Rotation

from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import GRAVITY, UP

_TICK = 0.05  # seconds between the spline's knots


class Path:
    def __init__(self, waypoints: ArrayLike, speed: float, sway: float = 0.01, ramp_up: float = 0.0) -> None:
        """`sway` is in radians. With a `ramp_up` of some seconds, the rig starts from rest."""
        corners = np.asarray(waypoints, float)
        corners = np.vstack(
            [corners[0] + (corners[0] - corners[1]) / np.linalg.norm(corners[0] - corners[1]) * 3 * speed, corners]
        )
        arrivals = np.append(0, np.cumsum(np.linalg.norm(np.diff(corners, axis=0), axis=1))) / speed - 3
        ticks = np.arange(-3, arrivals[-1], _TICK)
        places = np.column_stack([np.interp(ticks, arrivals, axis) for axis in corners.T])
        for _ in range(3):  # rounds the corners
            places = uniform_filter1d(places, 25, axis=0, mode="nearest")
        self._place, self._sway, self._ramp_up = CubicSpline(ticks, places), sway, ramp_up
        self.seconds = float(arrivals[-1]) - 2 + ramp_up / 2

    def poses(self, times: Array) -> Array:
        """world_from_imu."""
        progress, pace = times, np.ones_like(times)
        if self._ramp_up:
            phase = np.clip(times / self._ramp_up, 0, 1)
            pace = phase**2 * (3 - 2 * phase)
            progress = self._ramp_up * phase**3 * (1 - phase / 2) + np.maximum(times - self._ramp_up, 0)
        heading = self._place(progress, 1)
        angles = self._sway * pace[:, None] * np.sin(times[:, None] * [2.9, 4.3, 5.9] + [0.0, 1.0, 2.0])
        angles[:, 0] += np.arctan2(heading[:, 1], heading[:, 0])
        angles[:, 1] -= np.arctan2(heading[:, 2], np.hypot(heading[:, 0], heading[:, 1]))
        poses = np.tile(np.eye(4), (len(times), 1, 1))
        poses[:, :3, :3], poses[:, :3, 3] = Rotation.from_euler("ZYX", angles).as_matrix(), self._place(progress)
        return poses

    def inertial(self, times: Array) -> tuple[Array, Array]:
        """Specific force and angular velocity, by central differences."""
        step = 1e-3
        before, now, after = (self.poses(times + shift) for shift in (-step, 0.0, step))
        acceleration = (before - 2 * now + after)[:, :3, 3] / step**2
        force = np.einsum("nji,nj->ni", now[:, :3, :3], acceleration + GRAVITY * UP)
        turn = Rotation.from_matrix(before[:, :3, :3].transpose(0, 2, 1) @ after[:, :3, :3])
        return force, turn.as_rotvec() / (2 * step)
