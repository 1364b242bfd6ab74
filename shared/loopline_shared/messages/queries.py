"""Between the gateway and the map server."""

from typing import Literal

from loopline_shared.arrays import Vector
from loopline_shared.messages.backend import MAP_FRAME, Georeference
from loopline_shared.messages.uplink import Name
from loopline_shared.messages.wire import Message

Layer = Literal["height", "intensity", "occupancy"]
ExportName = Literal["map.pcd", "map.ply", "map.laz", "mesh.ply", "occupancy.pgm", "occupancy.yaml"]


class OutlineRequest(Message):
    map: Name
    frame: str = MAP_FRAME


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
    frames: dict[str, list[str]]  # the runs in each


class TileRequest(OutlineRequest):
    z: int
    x: int
    y: int
    format: Literal["png", "bin", "ply"]
    layer: Layer = "height"
    z_min: float | None = None
    z_max: float | None = None
    known_etags: list[str]


class Tile(Message):
    etag: str
    content: bytes | None  # None if the asker already has it


class ExportRequest(OutlineRequest):
    name: ExportName
    resolution: float | None = None
    job: str | None = None  # from the first answer, to go on with the same file
    offset: int = 0


class ExportPiece(Message):
    job: str
    size: int | None  # None while the file is being written
    content: bytes


class Refused(Message):
    reason: str
    status: int  # as in HTTP
