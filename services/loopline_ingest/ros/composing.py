"""Builds ROS messages from plain data: the reverse of decoding."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from loopline_ingest.ros.decoding import FIELD_TYPES, type_store
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import to_row
from loopline_shared.geometry.time import SECOND


class Composer:
    def __init__(self, *, ros1: bool) -> None:
        self.types, self._ros1 = type_store(ros1), ros1

    def make(self, kind: str, *values: Any) -> Any:
        return self.types.types[kind.replace("/", "/msg/")](*values)

    def serialise(self, message: Any) -> bytes:
        return bytes(
            (self.types.serialize_ros1 if self._ros1 else self.types.serialize_cdr)(message, message.__msgtype__)
        )

    def header(self, stamp: int, frame: str) -> Any:
        time = self.make("builtin_interfaces/Time", *divmod(stamp, SECOND))
        return self.make("std_msgs/Header", *([0, time, frame] if self._ros1 else [time, frame]))

    def cloud(self, stamp: int, frame: str, points: Array) -> Any:
        """From a structured array; one with two dimensions is an organised cloud."""
        codes = {kind: code for code, kind in reversed(FIELD_TYPES.items())}
        layout: Any = points.dtype.fields
        fields = [
            self.make("sensor_msgs/PointField", name, at, codes[kind.str[1:]], 1) for name, (kind, at) in layout.items()
        ]
        height, width = np.atleast_2d(points).shape
        data = np.frombuffer(points.tobytes(), np.uint8)
        is_big_endian, step = points.dtype[0].byteorder == ">", points.itemsize
        header = self.header(stamp, frame)
        return self.make(
            "sensor_msgs/PointCloud2", header, height, width, fields, is_big_endian, step, step * width, data, False
        )

    def imu(self, stamp: int, frame: str, force: Array, rate: Array) -> Any:
        unknown, no_attitude = np.zeros(9), np.array([-1.0] + [0.0] * 8)
        attitude = self.make("geometry_msgs/Quaternion", 0.0, 0.0, 0.0, 1.0)
        header = self.header(stamp, frame)
        return self.make(
            "sensor_msgs/Imu", header, attitude, no_attitude, self._vector(rate), unknown, self._vector(force), unknown
        )

    def transforms(self, stamp: int, links: Iterable[tuple[str, str, Array]]) -> Any:
        """Each link is a parent frame, a child frame and parent_from_child."""
        stamped = []
        for parent, child, pose in links:
            row = to_row(pose)
            transform = self.make(
                "geometry_msgs/Transform", self._vector(row[:3]), self.make("geometry_msgs/Quaternion", *row[3:])
            )
            stamped.append(self.make("geometry_msgs/TransformStamped", self.header(stamp, parent), child, transform))
        return self.make("tf2_msgs/TFMessage", stamped)

    def odometry(self, stamp: int, child: str, pose: Array, covariance: Array, velocity: Array) -> Any:
        """The velocity is in the child's frame. The turn rate is left unknown."""
        twist = self.make("geometry_msgs/Twist", self._vector(velocity), self._vector(np.zeros(3)))
        moving = self.make("geometry_msgs/TwistWithCovariance", twist, np.diag([0.01] * 3 + [1e6] * 3).ravel())
        placed = self.make("geometry_msgs/PoseWithCovariance", self._pose(pose), covariance.ravel())
        return self.make("nav_msgs/Odometry", self.header(stamp, "odom"), child, placed, moving)

    def occupancy(self, stamp: int, cells: Array, resolution: float, origin: Array) -> Any:
        header = self.header(stamp, "map")
        facts = self.make("nav_msgs/MapMetaData", header.stamp, resolution, *cells.shape[::-1], self._pose(origin))
        return self.make("nav_msgs/OccupancyGrid", header, facts, cells.ravel())

    def _pose(self, pose: Array) -> Any:
        row = to_row(pose).tolist()
        return self.make(
            "geometry_msgs/Pose",
            self.make("geometry_msgs/Point", *row[:3]),
            self.make("geometry_msgs/Quaternion", *row[3:]),
        )

    def _vector(self, values: Array) -> Any:
        return self.make("geometry_msgs/Vector3", *values.tolist())
