"""Follows the robot's base in TF: where the LiDAR sits on it, and where the robot's own odometry puts it."""

import logging
import threading
from typing import NamedTuple

from loopline_ingest.ros.fixed_frame_clouds import is_world
from loopline_ingest.ros.live.graph import Links, RosConnection
from loopline_ingest.ros.tf_history import TfHistory
from loopline_shared.arrays import Array
from loopline_shared.config.settings import RosSettings

log = logging.getLogger("ros")


class Mounting(NamedTuple):
    """How the base sits in the robot's tree of fixed links."""

    base: str
    root: str  # of that tree. A frame has one parent, so odom's link goes to this one.
    lidar_from_base: Array  # (4, 4), metres
    base_from_root: Array  # (4, 4), metres


class RobotBase:
    """Is updated by the thread that polls the graph, and may be read by another."""

    def __init__(self, connection: RosConnection, settings: RosSettings) -> None:
        self._frames, self._lidar_frame = connection.graph.frames, connection.lidar_frame
        self._settings = settings
        self._lock = threading.Lock()
        self._odometry: TfHistory | None = None
        self._warned: set[str] = set()
        self.mounting: Mounting | None = None  # None while TF does not join the base to the LiDAR
        self._look_up()
        connection.graph.on_transforms = self._add_transforms

    def has_odometry_reached(self, stamp: int) -> bool:
        with self._lock:
            return self._odometry is not None and self._odometry.has_reached(stamp)

    def odom_from_base(self, stamp: int) -> Array | None:
        """Returns the base's (4, 4) pose by the robot's own odometry, or None if that does not cover the stamp."""
        with self._lock:
            return self._odometry.pose_at(stamp) if self._odometry else None

    def _add_transforms(self, links: Links, has_tree_changed: bool) -> None:
        with self._lock:
            if has_tree_changed:
                self._look_up()
            if self._odometry:
                for link in links:
                    self._odometry.add(*link)

    def _look_up(self) -> None:
        settings, frames = self._settings, self._frames
        root = frames.root_of(self._lidar_frame, self._is_world)
        base = settings.base_frame or root
        lidar_from_base, base_from_root = frames.lookup(self._lidar_frame, base), frames.lookup(base, root)
        if lidar_from_base is None or base_from_root is None:
            self.mounting = None
            self._warn(f"no pose is published until fixed transforms join {base!r} to {self._lidar_frame!r}")
            return
        self.mounting = Mounting(base, root, lidar_from_base, base_from_root)
        if settings.transforms == "map-to-odom":
            route = frames.routes_from(settings.odom_frame).get(base)
            if route is None:
                self._odometry = None
            elif self._odometry is None or not self._odometry.follows(route):
                self._odometry = TfHistory(route)
        elif parent := frames.parent_of(root):
            self._warn(
                f"another node publishes {parent} → {root}, and a frame can have one parent; "
                "stop that, or set ros.transforms=map-to-odom"
            )
        if parent := frames.parent_of(settings.odom_frame):
            self._warn(f"another node publishes {parent} → {settings.odom_frame}, as Loopline does; stop that one")

    def _is_world(self, frame: str) -> bool:
        is_ours = frame in (self._settings.odom_frame, self._settings.map_frame)
        return is_ours or (is_world(frame) and not self._frames.is_static_parent(frame))

    def _warn(self, warning: str) -> None:
        if warning not in self._warned:
            self._warned.add(warning)
            log.warning(warning)
