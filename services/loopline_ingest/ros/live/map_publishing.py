"""Fetches the map from the gateway, and publishes it as an occupancy grid and a cloud."""

import io
import json
import logging
import threading
import urllib.request
from urllib.error import HTTPError

import numpy as np
import yaml
from PIL import Image

from loopline_ingest.folders.point_files import XYZI
from loopline_ingest.ros.composing import Composer
from loopline_ingest.ros.live.dds import DdsParticipant
from loopline_ingest.ros.live.placement import Placement
from loopline_ingest.ros.live.thresholds import PUBLISHING
from loopline_shared.config.settings import Settings
from loopline_shared.geometry.se3 import make_pose

log = logging.getLogger("ros")


class MapPublisher:
    """Publishes each new version of the map, for the storey that the robot is on. It is for one thread."""

    def __init__(
        self, participant: DdsParticipant, placement: Placement, settings: Settings, token: str | None
    ) -> None:
        self._participant, self._placement, self._settings, self._token = participant, placement, settings, token
        host = settings.network.http_host.replace("0.0.0.0", "127.0.0.1")
        self._gateway = settings.ros.gateway or f"http://{host}:{settings.network.http_port}"
        self._compose = Composer(ros1=False)
        self._version: object = None  # of the map that was published
        self._height: float | None = None  # the LiDAR's, for which it was fetched

    def follow(self, stopping: threading.Event) -> None:
        """Polls the gateway until `stopping` is set."""
        has_warned = False
        while not stopping.wait(PUBLISHING.first_map_poll if self._version is None else PUBLISHING.map_poll):
            try:
                self._refresh()
            except Exception as error:  # whatever it is, it must not stop the sensors' data
                if not has_warned and not self._is_expected(error):
                    has_warned = True
                    log.warning("cannot fetch the map from %s (ros.gateway): %s", self._gateway, error)

    def _is_expected(self, error: Exception) -> bool:
        """There may be no map yet, and a robot that localizes on board needs no gateway."""
        if isinstance(error, HTTPError):
            return error.code == 404
        is_absent = isinstance(getattr(error, "reason", None), ConnectionRefusedError)
        return is_absent and not self._settings.ros.gateway

    def _refresh(self) -> None:
        version, height = json.loads(self._get("map"))["version"], self._placement.lidar_height
        has_climbed = height is not None and (
            self._height is None or abs(height - self._height) > PUBLISHING.storey_step
        )
        if version == self._version and not has_climbed:
            return
        storey = "" if height is None else f"&height={height:.2f}"
        before = yaml.safe_load(self._get("export/occupancy.yaml", storey))
        image = self._get("export/occupancy.pgm", storey)
        description = yaml.safe_load(self._get("export/occupancy.yaml", storey))
        if description["origin"] != before["origin"]:  # the map grew meanwhile, and either may be the image's
            return
        if description.get("floor_height") is not None:
            self._placement.floor_height = description["floor_height"]
        self._send_grid(image, description["resolution"], description["origin"])
        self._send_cloud(self._get("map/tiles/0/0/0.bin"))
        self._version, self._height = version, height

    def _get(self, path: str, more_query: str = "") -> bytes:
        headers = {"Authorization": f"Bearer {self._token}"} if self._token else {}
        url = f"{self._gateway}/v1/{path}?map={self._settings.map.name}{more_query}"
        without_proxy = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with without_proxy.open(urllib.request.Request(url, headers=headers), timeout=PUBLISHING.http_timeout) as reply:
            return reply.read()

    def _send_grid(self, image: bytes, resolution: float, origin: list[float]) -> None:
        shades = np.array(Image.open(io.BytesIO(image)))[::-1]
        cells = np.select([shades < PUBLISHING.occupied_below, shades > PUBLISHING.free_above], [100, 0], -1)
        # TF takes a stamp of 0 for "the newest", which suits a latched message on any clock.
        grid = self._compose.occupancy(
            0, self._settings.ros.map_frame, cells.astype(np.int8), resolution, make_pose(None, origin)
        )
        self._participant.send("/map", grid, latched=True)

    def _send_cloud(self, tile: bytes) -> None:
        points = np.frombuffer(tile, XYZI).copy()
        points["z"] -= self._placement.floor_height or 0.0
        cloud = self._compose.cloud(0, self._settings.ros.map_frame, points)
        self._participant.send("/loopline/cloud", cloud, latched=True)
