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
from loopline_ingest.ros.bag import Link
from loopline_ingest.ros.composing import Composer
from loopline_shared.geometry.se3 import make_pose
from loopline_shared.messages import Correction, LivePose
from loopline_shared.messages.wire import Message

log = logging.getLogger("ros")

_MAP_SECONDS = 5.0


class Publisher:
    def __init__(self, link: Link) -> None:
        self._graph, self._compose = link.container, Composer(ros1=False)
        # A frame has one parent, so the pose goes to the top of the robot's own tree.
        self._base = link.frames.root_of(link.lidar_frame)
        self._lidar_from_base = link.frames.lookup(link.lidar_frame, self._base)
        self._map_from_odom, self._newest = np.eye(4), 0

    def hear(self, message: Message | None) -> None:
        if isinstance(message, Correction):
            self._map_from_odom = message.map_from_odom
        elif isinstance(message, LivePose) and message.stamp > self._newest:  # TF refuses a stamp that goes back
            self._newest, pose = message.stamp, message.odom_from_lidar @ self._lidar_from_base
            to_odom = np.zeros((6, 6))
            to_odom[:3, 3:] = to_odom[3:, :3] = message.odom_from_lidar[:3, :3]
            covariance, velocity = to_odom @ message.covariance @ to_odom.T, message.velocity @ pose[:3, :3]
            self._send(
                "/loopline/odometry", self._compose.odometry(message.stamp, self._base, pose, covariance, velocity)
            )
            self._send(
                "/tf",
                self._compose.transforms(
                    message.stamp, [("map", "odom", self._map_from_odom), ("odom", self._base, pose)]
                ),
            )

    def follow_map(self, gateway: str, token: str | None, name: str, stopping: threading.Event) -> None:
        version, has_warned = None, False

        def get(path: str) -> bytes:
            request = urllib.request.Request(
                f"{gateway}/v1/{path}map={name}", headers={"Authorization": f"Bearer {token}"} if token else {}
            )
            with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=60) as response:
                return response.read()

        while not stopping.wait(_MAP_SECONDS if version else 1):
            try:
                if self._newest and (newer := json.loads(get("map?"))["version"]) != version:
                    self._send_map(
                        get("map/tiles/0/0/0.bin?"), get("export/occupancy.pgm?"), get("export/occupancy.yaml?")
                    )
                    version = newer
            except OSError as error:
                if not has_warned and getattr(error, "code", 0) != 404:
                    has_warned = True
                    log.warning("cannot fetch the map from %s (ros.gateway): %s", gateway, error)

    def _send_map(self, points: bytes, image: bytes, description: bytes) -> None:
        facts, shades = yaml.safe_load(description), np.array(Image.open(io.BytesIO(image)))[::-1]
        cells = np.select([shades < 100, shades > 250], [100, 0], -1).astype(np.int8)
        grid = self._compose.occupancy(self._newest, cells, facts["resolution"], make_pose(None, facts["origin"]))
        self._send("/map", grid, latched=True)
        self._send(
            "/loopline/cloud", self._compose.cloud(self._newest, "map", np.frombuffer(points, XYZI)), latched=True
        )

    def _send(self, topic: str, message: object, *, latched: bool = False) -> None:
        kind = message.__msgtype__.replace("/msg/", "/")  # type: ignore[attr-defined]
        self._graph.publish(topic, kind, self._compose.serialise(message), latched=latched)  # type: ignore[attr-defined]
