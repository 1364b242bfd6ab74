"""Calls the gateway's HTTP interface from Python."""

import json
import os
import re
import shutil
import tempfile
import urllib.error
import urllib.request
from collections.abc import Iterator
from contextlib import suppress
from http.client import HTTPException
from pathlib import Path
from typing import IO, Any
from urllib.parse import quote, urlencode

import numpy as np
from numpy.typing import ArrayLike

from loopline.arguments import make_initial_pose
from loopline.thresholds import API
from loopline_shared.arrays import Array
from loopline_shared.errors import InputError, LooplineError
from loopline_shared.geometry.se3 import to_row
from loopline_shared.messages.uplink import NAME_PATTERN


class GatewayError(LooplineError):
    """Says that the gateway refused a request or did not answer."""

    def __init__(self, message: str, status: int | None = None, detail: str | None = None) -> None:
        super().__init__(message)
        self.detail = detail or message  # the cause, in the gateway's words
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

    def set_pose(self, matrix: ArrayLike, position_sigma: float = 1.0, heading_sigma: float = 0.5) -> None:
        """Tells a localizing robot about where it is: a 4 x 4 map_from_lidar, with sigmas in metres and radians."""
        pose = make_initial_pose(matrix, position_sigma, heading_sigma)
        row = to_row(pose.map_from_lidar).tolist()
        given = {
            "position": row[:3],
            "orientation": row[3:],
            "position_sigma": position_sigma,
            "heading_sigma": heading_sigma,
        }
        self._open("pose", "POST", json.dumps(given).encode()).close()

    def changes(self) -> list[dict[str, Any]]:
        return self._json("changes")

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

    def export(self, name: str, path: str | Path, resolution: float | None = None, storey: int | None = None) -> None:
        """Downloads `name`: map.pcd, map.ply, map.laz, mesh.ply, occupancy.pgm, occupancy.yaml or storeys.json."""
        with self._open(f"export/{name}", resolution=resolution, storey=storey) as response, open(path, "wb") as file:
            _receive(response, file, name)

    def maps(self) -> list[dict[str, Any]]:
        """Returns every map with its runs, sizes and snapshots."""
        return self._json("maps")["maps"]

    def snapshot(self, name: str) -> dict[str, Any]:
        with self._open(self._in_map("snapshots", name), "POST") as response:
            return json.load(response)

    def restore(self, snapshot: str) -> None:
        self._open(self._in_map("snapshots", snapshot, "restore"), "POST").close()

    def delete_snapshot(self, name: str) -> None:
        self._open(self._in_map("snapshots", name), "DELETE").close()

    def download(self, path: str | Path, snapshot: str | None = None) -> None:
        """Writes the map, or a snapshot of it, as a tar file. The file appears whole or not at all."""
        self._get_archive(self._in_map("archive"), Path(path), "the map", snapshot=snapshot)

    def upload(self, path: str | Path, *, replace: bool = False) -> None:
        """Makes such a file this client's map, or the map `default`."""
        self._put_archive(_route("maps", self._names["map"] or "default", "archive"), path, replace)

    def backup(self, path: str | Path) -> None:
        """Writes every map and snapshot as a tar file. The file appears whole and checked, or not at all."""
        self._get_archive("backup", Path(path), "the backup")

    def restore_backup(self, path: str | Path, *, replace: bool = False) -> None:
        self._put_archive("backup", path, replace)

    def delete_map(self, name: str) -> None:
        self._open(_route("maps", name), "DELETE").close()

    def delete_run(self, run: str) -> None:
        """Asks for the run ROBOT/RUN to be deleted. That is done once `maps` no longer lists it."""
        if len(names := run.split("/")) != 2:
            raise InputError(f"name the run as ROBOT/RUN, not {run!r}")
        self._open(self._in_map("runs", *names), "DELETE").close()

    def stream(self) -> Iterator[dict[str, Any]]:
        """Yields each new pose, for as long as the gateway runs."""
        from websockets.exceptions import WebSocketException
        from websockets.sync.client import connect

        try:
            with connect(self._address("stream").replace("http", "ws", 1), additional_headers=self._headers) as socket:
                yield from map(json.loads, socket)
        except (OSError, WebSocketException) as error:
            raise GatewayError(f"the stream from {self._url} failed: {error}") from None

    def _get_archive(self, route: str, path: Path, what: str, snapshot: str | None = None) -> None:
        from loopline_shared.store.packs.archive import ArchiveReader
        from loopline_shared.store.packs.pack import Damaged
        from loopline_shared.store.packs.storage import sync_folder

        with tempfile.TemporaryDirectory(prefix=".partial-", dir=path.parent) as folder:
            partial = Path(folder) / "archive.tar"
            with self._open(route, snapshot=snapshot) as response, partial.open("w+b") as file:
                _receive(response, file, what)
                try:
                    ArchiveReader(file).check_packs()
                except Damaged as error:
                    raise GatewayError(f"{what} arrived damaged: {error}") from None
                os.fsync(file.fileno())
            partial.replace(path)
        sync_folder(path.parent)

    def _put_archive(self, route: str, path: str | Path, replace: bool) -> None:
        with open(path, "rb") as file:
            # A gateway that refuses while the file is being sent hangs up, and its reason would be lost.
            self._open(route, "PUT", replace=replace, check_size=os.fstat(file.fileno()).st_size).close()
            self._open(route, "PUT", file, replace=replace).close()

    def _json(self, route: str) -> Any:
        with self._open(route) as response:
            return json.load(response)

    def _in_map(self, *names: str) -> str:
        """Returns a route below this client's map, or below the only one."""
        known = [self._names["map"]] if self._names["map"] else [each["map"] for each in self.maps()]
        if len(known) != 1:
            raise InputError(f"say which map: {', '.join(map(str, known))}" if known else "there is no map yet")
        return _route("maps", str(known[0]), *names)

    def _open(self, route: str, method: str = "GET", body: IO[bytes] | bytes | None = None, **query: object) -> Any:
        """Sends a request. Its `body` is JSON, or an archive's file."""
        sized = {}
        if isinstance(body, bytes):
            sized = {"Content-Type": "application/json"}
        elif body:
            sized = {"Content-Length": str(os.fstat(body.fileno()).st_size), "Content-Type": "application/x-tar"}
        timeout = API.export_seconds if route.startswith(("export", "maps/", "backup")) else API.request_seconds
        try:
            request = urllib.request.Request(self._address(route, **query), body, self._headers | sized, method=method)
            return urllib.request.urlopen(request, timeout=timeout)
        except urllib.error.HTTPError as error:
            text, detail = error.read().decode(errors="replace"), None
            with suppress(ValueError, LookupError, TypeError):
                detail = str(json.loads(text)["detail"])[: API.longest_error]
            raise GatewayError(f"{route}: {text[: API.longest_error]}", error.code, detail) from None
        except (OSError, ValueError, HTTPException) as error:
            raise GatewayError(f"no gateway answers at {self._url}: {getattr(error, 'reason', error)}") from None

    def _address(self, route: str, **query: object) -> str:
        return f"{self._url}/v1/{route}?" + urlencode(
            {key: value for key, value in (self._names | query).items() if value is not None}
        )


def _route(*names: str) -> str:
    for name in names:
        if not re.fullmatch(NAME_PATTERN, name):
            raise InputError(f"{name!r} is not a name: up to 64 letters, digits and _.-, with a letter or digit first")
    return "/".join(names)


def _receive(response: Any, file: IO[bytes], what: str) -> None:
    with suppress(ConnectionError, TimeoutError, HTTPException):
        shutil.copyfileobj(response, file)
        if not response.length:
            return
    raise GatewayError(f"the download of {what} was cut short")
