"""Joins what Loopline gives to a ROS graph, and what it takes from RViz, by one view of the robot's frames."""

import logging
import math

import numpy as np

from loopline_ingest.recording import Recording
from loopline_ingest.ros import decoding
from loopline_ingest.ros.live.base import Mounting, RobotBase
from loopline_ingest.ros.live.graph import INITIAL_POSE
from loopline_ingest.ros.live.map_publishing import MapPublisher
from loopline_ingest.ros.live.placement import Placement
from loopline_ingest.ros.live.publishing import PosePublisher
from loopline_ingest.ros.live.thresholds import INITIAL
from loopline_shared.config.settings import Settings
from loopline_shared.geometry.se3 import invert
from loopline_shared.messages import InitialPose

log = logging.getLogger("ros")


class RosBridge:
    """Holds the two publishers, each for a thread of its own. The thread that reads the sensors takes the poses."""

    def __init__(self, recording: Recording, settings: Settings, token: str | None) -> None:
        self._graph, self._map_frame = recording.ros_connection.graph, settings.ros.map_frame
        self._base = RobotBase(recording.ros_connection, settings.ros)
        self._placement = Placement(planar=settings.ros.planar)
        participant = self._graph.participant
        self.poses = PosePublisher(
            participant, self._base, self._placement, settings.ros, lambda: recording.clock_offset
        )
        self.map = MapPublisher(participant, self._placement, settings, token)

    def take_initial_pose(self) -> InitialPose | None:
        """Returns the pose that has come on /initialpose, once TF says where the LiDAR is on the base."""
        if INITIAL_POSE not in self._graph.newest or (mounting := self._base.mounting) is None:
            return None
        try:
            return self._initial_pose(self._graph.newest.pop(INITIAL_POSE), mounting)
        except ValueError as error:
            log.warning("ignored a pose on %s: %s", INITIAL_POSE.name, error)
            return None

    def _initial_pose(self, data: bytes, mounting: Mounting) -> InitialPose:
        frame, (map_from_base, covariance) = decoding.decode_pose(INITIAL_POSE, data)
        if frame != self._map_frame:
            raise ValueError(f"its frame is {frame!r}, not {self._map_frame!r}; in RViz, set Fixed Frame to that")
        if not (np.isfinite(map_from_base).all() and np.isfinite(covariance).all()):
            raise ValueError("its numbers are not all finite")
        map_from_base[2, 3] += self._placement.floor_height or 0.0
        # A covariance that was left at zero means that none is known, and the message's defaults stay.
        sigmas = {}
        if (variance := np.linalg.eigvalsh(covariance[:2, :2])[-1]) > 0:
            sigmas["position_sigma"] = min(math.sqrt(variance), INITIAL.max_position_sigma)
        if (variance := covariance[5, 5]) > 0:
            sigmas["heading_sigma"] = min(math.sqrt(variance), INITIAL.max_heading_sigma)
        return InitialPose(map_from_lidar=map_from_base @ invert(mounting.lidar_from_base), **sigmas)
