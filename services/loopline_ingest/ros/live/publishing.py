"""Publishes live poses as odometry, TF and a pose in the map, for RViz and Nav2."""

import logging
from collections import deque
from collections.abc import Callable

from loopline_ingest.ros.composing import Composer
from loopline_ingest.ros.decoding import Uncertain
from loopline_ingest.ros.live.base import Mounting, RobotBase
from loopline_ingest.ros.live.dds import DdsParticipant
from loopline_ingest.ros.live.placement import Placement, base_twist
from loopline_ingest.ros.live.thresholds import PUBLISHING
from loopline_shared.arrays import Array
from loopline_shared.config.settings import RosSettings
from loopline_shared.geometry.se3 import invert
from loopline_shared.geometry.time import to_nanoseconds
from loopline_shared.messages import Correction, LivePose
from loopline_shared.messages.backend import MAP_FRAME
from loopline_shared.messages.wire import Message

log = logging.getLogger("ros")

_OWN_ODOM = "loopline_odom"  # the frame of Loopline's odometry, where odom is the robot's own


class PosePublisher:
    """Publishes each live pose under the stamp that the LiDAR's driver would give it. It is for one thread."""

    def __init__(
        self,
        participant: DdsParticipant,
        base: RobotBase,
        placement: Placement,
        settings: RosSettings,
        clock_offset: Callable[[], int],
    ) -> None:
        """`clock_offset` gives the nanoseconds that ingest now adds to the LiDAR's stamps."""
        self._participant, self._base, self._placement = participant, base, placement
        self._settings, self._clock_offset = settings, clock_offset
        self._compose = Composer(ros1=False)
        self._correction: Correction | None = None
        self._newest: LivePose | None = None
        self._waiting: deque[tuple[int, Array]] = deque(maxlen=PUBLISHING.waiting_poses)  # stamp and map_from_base
        self._uncovered_since: int | None = None  # the first stamp that the robot's odometry has not yet reached
        self._has_warned_of_odometry = self._has_warned_of_height = False

    def publish(self, message: Message | None) -> None:
        """Publishes a live pose. A correction is stored for the next pose."""
        if isinstance(message, Correction):
            self._correction = message
        elif isinstance(message, LivePose) and (mounting := self._base.mounting):
            newest, stamp = self._newest, message.stamp - self._clock_offset()
            # A scan's pose comes after later ones from the IMU, and TF refuses a stamp that goes back.
            is_later = newest is None or message.stamp > newest.stamp or message.run != newest.run
            if is_later and stamp >= 0:  # one from before a simulation's reset may be negative now
                self._newest = message
                self._publish_pose(stamp, message, mounting)

    def _publish_pose(self, stamp: int, pose: LivePose, mounting: Mounting) -> None:
        settings, compose, send = self._settings, self._compose, self._participant.send
        owns_odom = settings.transforms == "both"
        in_odom, in_map = self._placement.in_odom(pose, mounting), self._in_map(pose, mounting)
        frames = settings.odom_frame if owns_odom else _OWN_ODOM, mounting.base
        send("/loopline/odometry", compose.odometry(stamp, frames, in_odom, base_twist(pose, mounting)))
        if in_map:
            send("/loopline/pose", compose.pose(stamp, settings.map_frame, in_map))
            self._check_height(settings.map_frame, in_map.mean)
        if owns_odom:
            links = [(settings.map_frame, settings.odom_frame, in_map.mean @ invert(in_odom.mean))] if in_map else []
            links.append((settings.odom_frame, mounting.root, in_odom.mean @ mounting.base_from_root))
            send("/tf", compose.transforms(stamp, links))
            self._check_height(settings.odom_frame, in_odom.mean)
        elif in_map:
            self._correct_robot_odometry(stamp, in_map.mean, mounting)
        else:
            self._waiting.clear()
            self._uncovered_since = None

    def _in_map(self, pose: LivePose, mounting: Mounting) -> Uncertain | None:
        """Returns None while the robot is not localized."""
        if pose.localization:
            map_from_odom, against_map = pose.localization.map_from_odom, pose.localization.covariance
        elif self._correction and self._correction.run_id == pose.run_id and self._correction.frame == MAP_FRAME:
            map_from_odom, against_map = self._correction.map_from_odom, None
        else:
            return None
        if map_from_odom is None:
            return None
        covariance = pose.covariance if against_map is None else against_map
        return self._placement.in_map(map_from_odom @ pose.odom_from_lidar, covariance, mounting)

    def _correct_robot_odometry(self, stamp: int, map_from_base: Array, mounting: Mounting) -> None:
        """Publishes map → odom for the newest pose that the robot's own odom → base has reached, as AMCL does."""
        settings = self._settings
        if self._waiting and stamp < self._waiting[-1][0]:  # a simulation was reset
            self._waiting.clear()
            self._uncovered_since = None
        self._waiting.append((stamp, map_from_base))
        reached = None
        while self._waiting and self._base.has_odometry_reached(self._waiting[0][0]):
            reached = self._waiting.popleft()
        odom_from_base = self._base.odom_from_base(reached[0]) if reached else None
        if reached and odom_from_base is not None:
            self._uncovered_since = None
            link = settings.map_frame, settings.odom_frame, reached[1] @ invert(odom_from_base)
            valid_until = reached[0] + to_nanoseconds(settings.transform_tolerance)
            self._participant.send("/tf", self._compose.transforms(valid_until, [link]))
        elif self._uncovered_since is None:
            self._uncovered_since = stamp
        elif stamp - self._uncovered_since > PUBLISHING.odometry_patience and not self._has_warned_of_odometry:
            self._has_warned_of_odometry = True
            log.warning(
                "/tf has no %s → %s at the LiDAR's stamps, so %s → %s is withheld; check ros.odom_frame and the clocks",
                *(settings.odom_frame, mounting.base, settings.map_frame, settings.odom_frame),
            )

    def _check_height(self, frame: str, pose: Array) -> None:
        if pose[2, 3] < -PUBLISHING.sunken_base and not self._has_warned_of_height:
            self._has_warned_of_height = True
            log.warning("the base is below z = 0 in %s, where Nav2 drops obstacles; for Nav2, set ros.planar", frame)
