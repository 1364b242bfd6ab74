"""What is known of the robot's place beforehand. A prior settles a tie between places, and proves nothing alone."""

import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from loopline_odometry.estimate import Motion
from loopline_odometry.localization.finding.thresholds import POSE_PRIORS
from loopline_odometry.localization.map_filter import MapBelief
from loopline_shared.arrays import Array
from loopline_shared.geometry.geodesy import to_local
from loopline_shared.geometry.se3 import invert, transform
from loopline_shared.geometry.time import to_nanoseconds
from loopline_shared.messages import Fix, Georeference, InitialPose
from loopline_shared.messages.map_tiles import TileIndex


class PosePrior(NamedTuple):
    """Says about where in the map one point of the robot's way lies."""

    in_odom: Array  # 3, metres
    in_map: Array  # 3, metres
    radius: float  # metres, horizontally
    yaw: float | None = None  # of map_from_odom, in radians
    yaw_radius: float = math.pi
    has_height: bool = False
    is_binding: bool = False  # the robot is nowhere else, as a GNSS fix says
    until: float = math.inf  # the stamp after which it no longer counts

    @classmethod
    def of_pose(cls, map_from_lidar: Array, odom_from_lidar: Array, metres: float, radians: float) -> "PosePrior":
        """Makes one from two 4 x 4 poses at one time, and the sigmas of position and heading."""
        yaw = yaw_of(map_from_lidar[:3, :3] @ odom_from_lidar[:3, :3].T)
        sigmas = POSE_PRIORS.sigmas
        return cls(odom_from_lidar[:3, 3], map_from_lidar[:3, 3], sigmas * metres, yaw, sigmas * radians)

    def in_tiles(self, map_from_tiles: Array) -> "PosePrior":
        """Moves one that is in the map's own frame into the level frame of its tiles."""
        in_map = self.in_map if self.has_height else np.append(self.in_map[:2], map_from_tiles[2, 3])
        yaw = None if self.yaw is None else self.yaw - yaw_of(map_from_tiles)
        return self._replace(in_map=transform(invert(map_from_tiles), in_map), yaw=yaw)

    def radius_at(self, origin: Array) -> float:
        """Gives the radius once the robot has gone on to `origin` of the odom frame."""
        return self.radius + POSE_PRIORS.drift_share * math.dist(origin, self.in_odom)

    def excess(self, map_from_odom: Array, origin: Array) -> float:
        """Gives the metres by which a 4 x 4 hypothesis lies outside it."""
        offset = transform(map_from_odom, self.in_odom) - self.in_map
        return math.hypot(*offset[: 2 + self.has_height]) - self.radius_at(origin)

    def contains(self, map_from_odom: Array, origin: Array) -> bool:
        turn = 0.0 if self.yaw is None else math.remainder(yaw_of(map_from_odom) - self.yaw, math.tau)
        return self.excess(map_from_odom, origin) <= 0 and abs(turn) <= self.yaw_radius

    def reaches(self, positions: Array, origin: Array, margin: Array) -> Array:
        """Gives N flags: which N x 3 positions of the map the robot may be within `margin` metres of by now."""
        distances = np.linalg.norm(positions[:, :2] - self.in_map[:2], axis=1)
        return np.abs(distances - math.dist(origin[:2], self.in_odom[:2])) < self.radius_at(origin) + margin


def yaw_of(pose: Array) -> float:
    """Gives the radians by which a rotation or pose between two level frames turns."""
    return math.atan2(pose[1, 0] - pose[0, 1], pose[0, 0] + pose[1, 1])


class PosePriors:
    """Collects the priors that hold now. What it is told takes effect with the next scan."""

    def __init__(self, hint: Sequence[float] | None) -> None:
        """`hint` is x and y in metres, near which the robot starts."""
        self._priors: dict[str, PosePrior] = {}  # by their source, in the map's own frame
        self._fixes: deque[Fix] = deque(maxlen=POSE_PRIORS.most_waiting_fixes)
        self._fix: tuple[Fix, Array] | None = None  # the newest that is due, and where in the odom frame it came
        self._hint = hint
        self._given: InitialPose | None = None
        self._parked: Array | None = None

    def add_fix(self, fix: Fix) -> None:
        self._fixes.append(fix)

    def start_at(self, map_from_lidar: Array) -> None:
        """Takes the 4 x 4 pose at which the robot was switched off."""
        self._parked = map_from_lidar

    def give(self, pose: InitialPose) -> None:
        self._given = pose

    def keep_reckoning(self, belief: MapBelief, index: TileIndex) -> None:
        """Takes a pose that has gone too long without a match to be claimed."""
        sigmas = belief.horizontal_sigma, math.sqrt(belief.covariance[2, 2]) + POSE_PRIORS.parked_heading_sigma
        map_from_lidar = index.map_from_tiles @ belief.map_from_lidar
        self._priors["reckoned"] = PosePrior.of_pose(map_from_lidar, belief.motion.odom_from_lidar, *sigmas)

    def forget(self) -> None:
        """Forgets all that is tied to the odom frame, once the robot has been found or has been carried away."""
        self._priors, self._fix = {}, None

    def follow(self, motion: Motion) -> None:
        """Ties what it has been told to the next scan's pose."""
        pose = motion.odom_from_lidar
        while self._fixes and self._fixes[0].stamp <= motion.stamp:
            self._fix = self._fixes.popleft(), pose[:3, 3]
        if self._hint is not None:
            self._priors["hint"] = PosePrior(pose[:3, 3], np.array([*self._hint, 0.0]), POSE_PRIORS.hint_radius)
        if self._parked is not None:
            sigmas = POSE_PRIORS.parked_sigma, POSE_PRIORS.parked_heading_sigma
            parked = PosePrior.of_pose(self._parked, pose, *sigmas)
            self._priors["parked"] = parked._replace(has_height=True)
        if given := self._given:
            prior = PosePrior.of_pose(given.map_from_lidar, pose, given.position_sigma, given.heading_sigma)
            self._priors = {"given": prior._replace(until=motion.stamp + to_nanoseconds(POSE_PRIORS.given_seconds))}
        self._hint = self._parked = self._given = None

    def current(self, motion: Motion, index: TileIndex) -> list[PosePrior]:
        """Gives the priors that count at a scan, from the tightest to the widest."""
        priors = [prior.in_tiles(index.map_from_tiles) for prior in self._priors.values()]
        if self._fix and index.georeference:
            priors.append(_of_fix(*self._fix, index.georeference))
        priors = [prior for prior in priors if motion.stamp < prior.until]
        return sorted(priors, key=lambda prior: prior.radius_at(motion.odom_from_lidar[:3, 3]))


def _of_fix(fix: Fix, in_odom: Array, georeference: Georeference) -> PosePrior:
    altitude = fix.altitude if fix.has_altitude and georeference.has_altitude else georeference.altitude
    in_map = to_local(georeference, fix.latitude, fix.longitude, altitude)
    radius = POSE_PRIORS.sigmas * float(fix.sigma[:2].max()) + POSE_PRIORS.fix_margin
    return PosePrior(
        in_odom, in_map, radius, is_binding=True, until=fix.stamp + to_nanoseconds(POSE_PRIORS.fix_seconds)
    )
