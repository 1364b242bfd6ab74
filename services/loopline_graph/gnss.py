"""Turns GNSS fixes into measurements for the graph, and finds how a map lies on the Earth."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from loopline_graph.submaps.records import GnssState
from loopline_graph.thresholds import GNSS
from loopline_shared.arrays import Array
from loopline_shared.geometry.geodesy import to_local
from loopline_shared.geometry.se3 import UP, invert, make_pose, rotation_exp, transform
from loopline_shared.geometry.time import SECOND
from loopline_shared.messages import Fix, Georeference, Keyframe

_NEVER = -(2**62)  # a stamp before any other


class GnssMeasurement(NamedTuple):
    """Holds one fix as a constraint on a keyframe's pose, or on that of the submap which the keyframe begins."""

    node: int
    position: Array  # (3,) metres east, north and up from the first fix
    lever_arm: Array  # (3,) metres: the antenna at the fix's time, in the keyframe's LiDAR frame
    sigma: Array  # (3,) metres east, north and up

    @property
    def has_altitude(self) -> bool:
        return bool(self.sigma[2] < GNSS.no_altitude_sigma)


def any_altitude(fixes: Array) -> bool:
    """Tells whether any of `fixes` (F, 3, 3), each a position, a lever arm and a sigma, has an altitude."""
    return bool((fixes[:, 2, 2] < GNSS.no_altitude_sigma).any())


class GnssSelector:
    """Selects the fixes that are worth using, converts them to measurements, and detects multipath."""

    def __init__(self, state: GnssState) -> None:
        self._state = state

    def measurements(self, node: int, keyframe: Keyframe, previous: Keyframe | None) -> list[GnssMeasurement]:
        """Returns the measurements of a keyframe's usable fixes. `previous` is the keyframe before it in its run."""
        stamps, poses = keyframe.scan_stamps, keyframe.scan_poses
        if previous:
            stamps = np.append(previous.stamp, stamps)
            poses = np.concatenate([[previous.odom_from_lidar], poses])
        return [
            self._measurement(node, keyframe, fix, stamps, poses)
            for fix in keyframe.fixes
            if self._select(fix, keyframe.run_id, stamps)
        ]

    def is_multipath(self, run_id: str, measurement: GnssMeasurement, pose: Array) -> bool:
        """Tells whether a fix disagrees both with `pose` (4, 4), its node's map_from_lidar, and with recent fixes.

        Comparing with the graph alone would reject every fix after odometry has drifted in an outage.
        """
        residual = measurement.position - transform(pose, measurement.lever_arm)
        recent = self._state.residuals.get(run_id, [])
        usual = np.median(recent, axis=0) if recent else np.zeros(3)
        if not measurement.has_altitude:
            residual[2] = usual[2]
        self._state.residuals[run_id] = [*recent, residual.tolist()][-GNSS.residual_history :]
        from_recent = np.linalg.norm((residual - usual) / measurement.sigma)
        from_graph = np.linalg.norm(residual / measurement.sigma)
        if min(from_recent, from_graph) > GNSS.outlier:
            self._state.outliers += 1
            return True
        return False

    def _select(self, fix: Fix, run_id: str, stamps: Array) -> bool:
        """Accepts a valid fix within `stamps` (N,), in nanoseconds, unless it follows the last one too soon."""
        horizontal_sigma = fix.sigma[:2].max()
        if horizontal_sigma >= GNSS.most_sigma:
            self._state.too_uncertain += 1
        is_valid = (fix.latitude, fix.longitude) != (0, 0) and horizontal_sigma < GNSS.most_sigma
        if not (is_valid and stamps[0] <= fix.stamp <= stamps[-1]):
            return False
        # A fix without an altitude must not crowd out the next that has one.
        newest = self._state.newest_altitude_stamp if fix.has_altitude else self._state.newest_stamp
        if fix.stamp < newest.get(run_id, _NEVER) + GNSS.spacing * SECOND:
            return False
        self._state.newest_stamp[run_id] = fix.stamp
        if fix.has_altitude:
            self._state.newest_altitude_stamp[run_id] = fix.stamp
        return True

    def _measurement(self, node: int, keyframe: Keyframe, fix: Fix, stamps: Array, poses: Array) -> GnssMeasurement:
        """Converts a fix, given the scans' `stamps` (N,) in nanoseconds and their odom_from_lidar `poses` (N, 4, 4)."""
        if fix.has_altitude:
            self._state.altitude = fix.altitude
        if self._state.origin is None:
            self._state.origin = Georeference(
                latitude=fix.latitude, longitude=fix.longitude, altitude=self._state.altitude
            )
        position = to_local(self._state.origin, fix.latitude, fix.longitude, self._state.altitude)

        antenna_track = poses[:, :3, :3] @ fix.antenna + poses[:, :3, 3]
        antenna = np.array([np.interp(0, stamps - fix.stamp, axis) for axis in antenna_track.T])
        lever_arm = transform(invert(keyframe.odom_from_lidar), antenna)

        sigma = np.hypot(GNSS.sigma_factor * fix.sigma, GNSS.least_sigma)
        if not fix.has_altitude:
            sigma[2] = GNSS.no_altitude_sigma
        return GnssMeasurement(node, position, lever_arm, sigma)


def fit_to_earth(measurements: Sequence[GnssMeasurement], poses: Sequence[Array]) -> tuple[Array, Array] | None:
    """Fits a yaw and a translation to N measurements, whose nodes have the map_from_lidar `poses`, each (4, 4).

    Returns enu_from_map (4, 4) and the mask (N,) of its inliers, or None until the motion makes the yaw observable.
    """
    if len(measurements) < GNSS.least_fixes:
        return None
    in_map = np.array([transform(pose, each.lever_arm) for each, pose in zip(measurements, poses, strict=True)])
    in_enu = np.array([each.position for each in measurements])
    sigmas = np.array([each.sigma for each in measurements])

    # Fixes without an altitude follow the map's own heights, and so agree with any fit that the others give.
    has_altitude = np.array([each.has_altitude for each in measurements])
    rises = in_enu[:, 2] - in_map[:, 2]
    rise = np.median(rises[has_altitude] if has_altitude.any() else rises)
    in_enu[~has_altitude, 2] = in_map[~has_altitude, 2] + rise

    pairs = np.random.default_rng(0).integers(len(in_map), size=(GNSS.ransac_draws, 2))
    hypotheses = [_fit_yaw_and_translation(in_map[pair], in_enu[pair]) for pair in pairs]
    distances = [np.linalg.norm((transform(each, in_map) - in_enu) / sigmas, axis=1) for each in hypotheses]
    best = min(distances, key=np.median)
    noise_scale = max(float(np.median(best)) / GNSS.expected_median, 1.0)  # how much worse the receiver is than it says
    inliers = best < GNSS.outlier * noise_scale

    baseline = np.linalg.norm((in_map[inliers, :2] - in_map[inliers, :2].mean(axis=0)) / sigmas[inliers, :2])
    if inliers.sum() < GNSS.least_fixes or baseline * GNSS.known_yaw_sigma < noise_scale:
        return None
    return _fit_yaw_and_translation(in_map[inliers], in_enu[inliers]), inliers


def _fit_yaw_and_translation(in_map: Array, in_enu: Array) -> Array:
    """Returns the least-squares enu_from_map (4, 4) for the same positions (N, 3), in metres, in both frames."""
    scatter = (in_enu - in_enu.mean(axis=0)).T @ (in_map - in_map.mean(axis=0))
    rotation = rotation_exp(UP * math.atan2(scatter[1, 0] - scatter[0, 1], scatter[0, 0] + scatter[1, 1]))
    return make_pose(rotation, in_enu.mean(axis=0) - rotation @ in_map.mean(axis=0))
