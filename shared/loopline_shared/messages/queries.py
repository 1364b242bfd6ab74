"""Between the gateway and the map server."""

from typing import Literal

from loopline_shared.arrays import Vector
from loopline_shared.messages.backend import Georeference
from loopline_shared.messages.uplink import Name
from loopline_shared.wire import Message


class OutlineRequest(Message):
    map: Name


class MapOutline(Message):
    version: int
    keyframes: int
    low: Vector
    high: Vector
    root_west: float  # the one tile of zoom 0
    root_north: float
    root_size: float
    tile_pixels: int
    max_zoom: int
    georeference: Georeference | None


class TileRequest(Message):
    map: Name
    z: int
    x: int
    y: int
    format: Literal["png", "bin", "ply"]
    known_etags: list[str]


class Tile(Message):
    etag: str
    content: bytes | None  # None if the asker already has it


class Refused(Message):
    reason: str
    status: int  # as in HTTP
