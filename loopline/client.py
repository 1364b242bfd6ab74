"""Calls the gateway's HTTP interface from Python."""

import json
import shutil
import urllib.error
import urllib.request
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import quote, urlencode

import numpy as np

from loopline.thresholds import API
from loopline_shared.arrays import Array
from loopline_shared.errors import LooplineError


class GatewayError(LooplineError):
    """Says that the gateway refused a request or did not answer."""

    def __init__(self, message: str, status: int | None = None) -> None:
        super().__init__(message)
        self.status = status  # of HTTP; None if the gateway did not answer


class Client:
    """Asks a gateway for poses and maps. Answers are the routes' JSON, as docs/api.md describes them."""

    def __init__(
        self,
        url: str = "http://127.0.0.1:8080",
        token: str | None = None,
        map: str | None = None,
        robot: str | None = None,
    ) -> None:
        self._url = url.rstrip("/")
        self._names = {"map": map, "robot": robot}
        self._headers = {"Authorization": f"Bearer {token}"} if token else {}

    def pose(self) -> dict[str, Any]:
        return self._json("pose")

    def trajectory(self, start: float | None = None, end: float | None = None) -> Array:
        """Returns N x 8 rows of time (Unix seconds), x, y, z (metres), qx, qy, qz and qw."""
        with self._open("trajectory", format="tum", start=start, end=end) as response:
            return np.array(response.read().split(), float).reshape(-1, 8)

    def map(self) -> dict[str, Any]:
        return self._json("map")

    def points(self, z: int = 0, x: int = 0, y: int = 0) -> Array:
        """Returns a tile as N x 4 rows of x, y, z (metres, map frame) and intensity."""
        with self._open(f"map/tiles/{z}/{x}/{y}.bin") as response:
            return np.frombuffer(response.read(), "<f4").reshape(-1, 4).copy()

    def loops(self) -> list[dict[str, Any]]:
        return self._json("loops")["loops"]

    def veto(self, loop_id: str) -> None:
        self._open(f"loops/{quote(loop_id, safe='')}", "DELETE").close()

    def status(self) -> dict[str, Any]:
        return self._json("status")

    def export(self, name: str, path: str | Path, resolution: float | None = None) -> None:
        """Downloads `name`: map.pcd, map.ply, map.laz, mesh.ply, occupancy.pgm or occupancy.yaml."""
        with self._open(f"export/{name}", resolution=resolution) as response, open(path, "wb") as file:
            shutil.copyfileobj(response, file)
            if response.length:
                raise GatewayError(f"the download of {name} was cut short")

    def stream(self) -> Iterator[dict[str, Any]]:
        """Yields each new pose, for as long as the gateway runs."""
        from websockets.exceptions import WebSocketException
        from websockets.sync.client import connect

        try:
            with connect(self._address("stream").replace("http", "ws", 1), additional_headers=self._headers) as socket:
                yield from map(json.loads, socket)
        except (OSError, WebSocketException) as error:
            raise GatewayError(f"the stream from {self._url} failed: {error}") from None

    def _json(self, route: str) -> Any:
        with self._open(route) as response:
            return json.load(response)

    def _open(self, route: str, method: str = "GET", **query: object) -> Any:
        request = urllib.request.Request(self._address(route, **query), headers=self._headers, method=method)
        timeout = API.export_seconds if route.startswith("export") else API.request_seconds
        try:
            return urllib.request.urlopen(request, timeout=timeout)
        except urllib.error.HTTPError as error:
            raise GatewayError(
                f"{route}: {error.read().decode(errors='replace')[: API.longest_error]}", error.code
            ) from None
        except OSError as error:
            raise GatewayError(f"no gateway answers at {self._url}: {getattr(error, 'reason', error)}") from None

    def _address(self, route: str, **query: object) -> str:
        return f"{self._url}/v1/{route}?" + urlencode(
            {key: value for key, value in (self._names | query).items() if value is not None}
        )
