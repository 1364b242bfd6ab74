"""Publishes odometry, TF and the map into the ROS graph that the sensors came from, for RViz and Nav2."""

import io
import json
import logging
import threading
import urllib.request

import numpy as np
import yaml
from PIL import Image

from loopline_ingest.folders.point_files import XYZI
from loopline_ingest.ros.bag import RosConnection
from loopline_ingest.ros.composing import Composer
from loopline_ingest.ros.thresholds import PUBLISHING
from loopline_shared.geometry.se3 import make_pose
from loopline_shared.messages import Correction, LivePose
from loopline_shared.messages.wire import Message

log = logging.getLogger("ros")


class Publisher:
    """Publishes live poses and the map as ROS 2 topics. publish_pose and follow_map each run in one thread."""

    def __init__(self, connection: RosConnection) -> None:
        self._participant = connection.container
        self._compose = Composer(ros1=False)
        # A frame has one parent, so the pose goes to the top of the robot's own tree.
        self._base = connection.frames.root_of(connection.lidar_frame)
        self._lidar_from_base = connection.frames.lookup(connection.lidar_frame, self._base)
        self._map_from_odom = np.eye(4)
        self._newest = 0  # stamp of the latest published pose

    def publish_pose(self, message: Message | None) -> None:
        """Publishes a live pose as odometry and TF. A correction is stored for the next pose."""
        if isinstance(message, Correction):
            self._map_from_odom = message.map_from_odom
        elif isinstance(message, LivePose) and message.stamp > self._newest:  # TF refuses a stamp that goes back
            self._newest = message.stamp
            pose = message.odom_from_lidar @ self._lidar_from_base
            # This rotates the covariance into the odom frame, and puts translation before rotation as ROS does.
            to_odom = np.zeros((6, 6))
            to_odom[:3, 3:] = to_odom[3:, :3] = message.odom_from_lidar[:3, :3]
            covariance = to_odom @ message.covariance @ to_odom.T
            velocity = message.velocity @ pose[:3, :3]
            odometry = self._compose.odometry(message.stamp, self._base, pose, covariance, velocity)
            self._send("/loopline/odometry", odometry)
            links = [("map", "odom", self._map_from_odom), ("odom", self._base, pose)]
            self._send("/tf", self._compose.transforms(message.stamp, links))

    def follow_map(self, gateway: str, token: str | None, name: str, stopping: threading.Event) -> None:
        """Polls the gateway, and publishes each new version of the map, until `stopping` is set."""
        version = None
        has_warned = False

        def get(path: str) -> bytes:
            request = urllib.request.Request(
                f"{gateway}/v1/{path}map={name}", headers={"Authorization": f"Bearer {token}"} if token else {}
            )
            with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
                request, timeout=PUBLISHING.http_timeout
            ) as response:
                return response.read()

        while not stopping.wait(PUBLISHING.map_poll if version else PUBLISHING.first_map_poll):
            try:
                if not self._newest:
                    continue
                newer = json.loads(get("map?"))["version"]
                if newer != version:
                    self._send_map(
                        get("map/tiles/0/0/0.bin?"), get("export/occupancy.pgm?"), get("export/occupancy.yaml?")
                    )
                    version = newer
            except OSError as error:
                if not has_warned and getattr(error, "code", 0) != 404:
                    has_warned = True
                    log.warning("cannot fetch the map from %s (ros.gateway): %s", gateway, error)

    def _send_map(self, points: bytes, image: bytes, description: bytes) -> None:
        info = yaml.safe_load(description)
        shades = np.array(Image.open(io.BytesIO(image)))[::-1]
        cells = np.select([shades < PUBLISHING.occupied_below, shades > PUBLISHING.free_above], [100, 0], -1).astype(
            np.int8
        )
        grid = self._compose.occupancy(self._newest, cells, info["resolution"], make_pose(None, info["origin"]))
        self._send("/map", grid, latched=True)
        self._send(
            "/loopline/cloud", self._compose.cloud(self._newest, "map", np.frombuffer(points, XYZI)), latched=True
        )

    def _send(self, topic: str, message: object, *, latched: bool = False) -> None:
        kind = message.__msgtype__.replace("/msg/", "/")  # type: ignore[attr-defined]
        self._participant.publish(topic, kind, self._compose.serialise(message), latched=latched)  # type: ignore[attr-defined]
