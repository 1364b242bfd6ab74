"""GNSS fixes as constraints: which to use, where the antenna was, and how a map lies on the Earth."""

import math
from collections import defaultdict, deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.geometry.geodesy import to_local
from loopline_shared.geometry.se3 import UP, invert, make_pose, rotation_exp, transform
from loopline_shared.geometry.time import SECOND
from loopline_shared.messages import Fix, Georeference, Keyframe

# A receiver's errors wander together for many seconds and exceed what it claims, so few fixes count, and for less.
_SPACING = 0.9 * SECOND
_LEAST_SIGMA, _CLAIM_FACTOR, _WORST_SIGMA = 0.05, 1.5, 30.0
_OUTLIER = 5.0  # sigmas
_FEWEST = 6
_FREE_HEIGHT = 1e6  # metres of sigma, so that even hours of fixes without an altitude pull on no height
_YAW_SIGMA = math.radians(1.5)  # at which the heading counts as known


class GnssMeasurement(NamedTuple):
    node: int
    place: Array  # east, north and up from the first fix
    arm: Array  # the antenna at the fix's time, in the keyframe's frame
    sigma: Array

    @property
    def has_altitude(self) -> bool:
        return bool(self.sigma[2] < _FREE_HEIGHT)


class Receiver:
    def __init__(self) -> None:
        self.origin: Georeference | None = None
        self.refused = 0
        self.too_vague = 0  # fixes whose sigma is too large to be of use
        self._altitude = 0.0  # the last one known
        self._newest: dict[tuple[str, bool], int] = {}  # by run, and whether only fixes with an altitude count
        self._misses: dict[str, deque[Array]] = defaultdict(lambda: deque(maxlen=7))

    def sightings(self, node: int, keyframe: Keyframe, previous: Keyframe | None) -> list[GnssMeasurement]:
        stamps, poses = keyframe.scan_stamps, keyframe.scan_poses
        if previous:
            stamps, poses = np.append(previous.stamp, stamps), np.concatenate([[previous.odom_from_lidar], poses])
        return [
            self._sighting(node, keyframe, fix, stamps, poses)
            for fix in keyframe.fixes
            if self._takes(fix, keyframe, stamps)
        ]

    def is_multipath(self, run_id: str, sighting: GnssMeasurement, pose: Array) -> bool:
        """Judged against the last few fixes and not the graph alone, so that drift in an outage locks nothing out."""
        miss, recent = sighting.place - transform(pose, sighting.arm), self._misses[run_id]
        usual = np.median(recent, axis=0) if recent else np.zeros(3)
        if not sighting.has_altitude:
            miss[2] = usual[2]
        recent.append(miss)
        is_wild = min(np.linalg.norm((miss - each) / sighting.sigma) for each in (usual, 0.0)) > _OUTLIER
        self.refused += bool(is_wild)
        return bool(is_wild)

    def _takes(self, fix: Fix, keyframe: Keyframe, stamps: Array) -> bool:
        self.too_vague += bool(fix.sigma[:2].max() >= _WORST_SIGMA)
        is_valid = (fix.latitude, fix.longitude) != (0, 0) and fix.sigma[:2].max() < _WORST_SIGMA
        if not (is_valid and stamps[0] <= fix.stamp <= stamps[-1]):
            return False
        # A fix without an altitude must not crowd out the next that has one.
        if fix.stamp < self._newest.get((keyframe.run_id, fix.has_altitude), -(2**62)) + _SPACING:
            return False
        self._newest[keyframe.run_id, False] = self._newest[keyframe.run_id, fix.has_altitude] = fix.stamp
        return True

    def _sighting(self, node: int, keyframe: Keyframe, fix: Fix, stamps: Array, poses: Array) -> GnssMeasurement:
        altitude = self._altitude = fix.altitude if fix.has_altitude else self._altitude
        self.origin = self.origin or Georeference(latitude=fix.latitude, longitude=fix.longitude, altitude=altitude)
        track = poses[:, :3, :3] @ fix.antenna + poses[:, :3, 3]
        antenna = np.array([np.interp(0, stamps - fix.stamp, axis) for axis in track.T])
        place = to_local(self.origin, fix.latitude, fix.longitude, altitude)
        sigma = np.hypot(_CLAIM_FACTOR * fix.sigma, _LEAST_SIGMA)
        sigma[2] = sigma[2] if fix.has_altitude else _FREE_HEIGHT
        return GnssMeasurement(node, place, transform(invert(keyframe.odom_from_lidar), antenna), sigma)


def fit_to_earth(sightings: Sequence[GnssMeasurement], poses: Sequence[Array]) -> tuple[Array, Array] | None:
    """enu_from_map as a yaw and a shift, and which sightings agree with it; None until the motion shows the yaw."""
    if len(sightings) < _FEWEST:
        return None
    ours = np.array([transform(pose, each.arm) for each, pose in zip(sightings, poses, strict=True)])
    theirs, sigmas = np.array([each.place for each in sightings]), np.array([each.sigma for each in sightings])
    # Those without an altitude follow the map's own heights, and so agree with any fit that the others give.
    has_altitude, rises = np.array([each.has_altitude for each in sightings]), theirs[:, 2] - ours[:, 2]
    theirs[~has_altitude, 2] = ours[~has_altitude, 2] + np.median(rises[has_altitude] if has_altitude.any() else rises)
    draws = np.random.default_rng(0).integers(len(ours), size=(30, 2))
    misses = [
        np.linalg.norm((transform(_level_fit(ours[pair], theirs[pair]), ours) - theirs) / sigmas, axis=1)
        for pair in draws
    ]
    best = min(misses, key=np.median)
    spread = max(float(np.median(best)) / 1.5, 1.0)  # how much worse the receiver is than it says
    agree = best < _OUTLIER * spread
    lever = np.linalg.norm((ours[agree, :2] - ours[agree, :2].mean(axis=0)) / sigmas[agree, :2])
    if agree.sum() < _FEWEST or lever * _YAW_SIGMA < spread:
        return None
    return _level_fit(ours[agree], theirs[agree]), agree


def _level_fit(ours: Array, theirs: Array) -> Array:
    spread = (theirs - theirs.mean(axis=0)).T @ (ours - ours.mean(axis=0))
    rotation = rotation_exp(UP * math.atan2(spread[1, 0] - spread[0, 1], spread[0, 0] + spread[1, 1]))
    return make_pose(rotation, theirs.mean(axis=0) - rotation @ ours.mean(axis=0))
