"""Builds ROS messages from plain data: the reverse of decoding."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from loopline_ingest.ros.decoding import FIELD_TYPES, Uncertain, type_store
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import to_row
from loopline_shared.geometry.time import SECOND


class Composer:
    """Builds and serialises ROS 1 or ROS 2 messages. Stamps are in nanoseconds."""

    def __init__(self, *, ros1: bool) -> None:
        self.types = type_store(ros1)
        self._ros1 = ros1

    def make(self, kind: str, *values: Any) -> Any:
        return self.types.types[kind.replace("/", "/msg/")](*values)

    def serialise(self, message: Any) -> bytes:
        return bytes(
            (self.types.serialize_ros1 if self._ros1 else self.types.serialize_cdr)(message, message.__msgtype__)
        )

    def header(self, stamp: int, frame: str) -> Any:
        time = self.make("builtin_interfaces/Time", *divmod(stamp, SECOND))
        if self._ros1:
            return self.make("std_msgs/Header", 0, time, frame)  # ROS 1 starts with a sequence number
        return self.make("std_msgs/Header", time, frame)

    def cloud(self, stamp: int, frame: str, points: Array) -> Any:
        """Builds a PointCloud2 from structured points in `frame`: (N,), or (height, width) if organised."""
        codes = {kind: code for code, kind in reversed(FIELD_TYPES.items())}
        layout: Any = points.dtype.fields
        fields = [
            self.make("sensor_msgs/PointField", name, at, codes[kind.str[1:]], 1) for name, (kind, at) in layout.items()
        ]
        height, width = np.atleast_2d(points).shape
        data = np.frombuffer(points.tobytes(), np.uint8)
        is_big_endian = points.dtype[0].byteorder == ">"
        step = points.itemsize
        header = self.header(stamp, frame)
        return self.make(
            "sensor_msgs/PointCloud2", header, height, width, fields, is_big_endian, step, step * width, data, False
        )

    def imu(self, stamp: int, frame: str, force: Array, rate: Array) -> Any:
        """Builds an Imu from the (3,) acceleration in m/s2 and (3,) angular velocity in rad/s, both in `frame`."""
        unknown, no_attitude = np.zeros(9), np.array([-1.0] + [0.0] * 8)
        attitude = self.make("geometry_msgs/Quaternion", 0.0, 0.0, 0.0, 1.0)
        header = self.header(stamp, frame)
        return self.make(
            "sensor_msgs/Imu", header, attitude, no_attitude, self._vector(rate), unknown, self._vector(force), unknown
        )

    def transforms(self, stamp: int, links: Iterable[tuple[str, str, Array]]) -> Any:
        """Builds a TFMessage. Each link is a parent frame, a child frame and (4, 4) parent_from_child in metres."""
        stamped = []
        for parent, child, pose in links:
            row = to_row(pose)
            transform = self.make(
                "geometry_msgs/Transform", self._vector(row[:3]), self.make("geometry_msgs/Quaternion", *row[3:])
            )
            stamped.append(self.make("geometry_msgs/TransformStamped", self.header(stamp, parent), child, transform))
        return self.make("tf2_msgs/TFMessage", stamped)

    def odometry(self, stamp: int, frames: tuple[str, str], pose: Uncertain, twist: Uncertain) -> Any:
        """Builds an Odometry between a parent and a child frame.

        `pose` is (4, 4) parent_from_child, with its covariance in the parent's axes. `twist` is (6,), m/s then rad/s,
        in the child frame.
        """
        parent, child = frames
        velocities = self.make("geometry_msgs/Twist", self._vector(twist.mean[:3]), self._vector(twist.mean[3:]))
        uncertain_twist = self.make("geometry_msgs/TwistWithCovariance", velocities, twist.covariance.ravel())
        header = self.header(stamp, parent)
        return self.make("nav_msgs/Odometry", header, child, self._uncertain_pose(pose), uncertain_twist)

    def pose(self, stamp: int, frame: str, pose: Uncertain) -> Any:
        """Builds a PoseWithCovarianceStamped from a (4, 4) pose in `frame`, with its covariance in that one's axes."""
        header = self.header(stamp, frame)
        return self.make("geometry_msgs/PoseWithCovarianceStamped", header, self._uncertain_pose(pose))

    def occupancy(self, stamp: int, frame: str, cells: Array, resolution: float, origin: Array) -> Any:
        """Builds an OccupancyGrid from (height, width) int8 cells, their size in metres and (4, 4) frame_from_grid."""
        header = self.header(stamp, frame)
        height, width = cells.shape
        info = self.make("nav_msgs/MapMetaData", header.stamp, resolution, width, height, self._pose(origin))
        return self.make("nav_msgs/OccupancyGrid", header, info, cells.ravel())

    def _uncertain_pose(self, pose: Uncertain) -> Any:
        return self.make("geometry_msgs/PoseWithCovariance", self._pose(pose.mean), pose.covariance.ravel())

    def _pose(self, pose: Array) -> Any:
        row = to_row(pose).tolist()
        return self.make(
            "geometry_msgs/Pose",
            self.make("geometry_msgs/Point", *row[:3]),
            self.make("geometry_msgs/Quaternion", *row[3:]),
        )

    def _vector(self, values: Array) -> Any:
        return self.make("geometry_msgs/Vector3", *values.tolist())
