"""Defines the requests that the gateway sends to the map server, and their answers."""

from typing import Literal

from loopline_shared.arrays import Vector
from loopline_shared.messages.backend import MAP_FRAME
from loopline_shared.messages.localization import Georeference
from loopline_shared.messages.uplink import Name
from loopline_shared.messages.wire import Message

Layer = Literal["height", "intensity", "occupancy"]
ExportName = Literal["map.pcd", "map.ply", "map.laz", "mesh.ply", "occupancy.pgm", "occupancy.yaml", "storeys.json"]


class OutlineRequest(Message):
    """Asks for the MapOutline of one frame of a map."""

    map: Name
    frame: str = MAP_FRAME


class MapOutline(Message):
    """Describes a map's extent and its tile pyramid."""

    version: int
    keyframes: int
    low: Vector  # metres: the lowest corner of the map's bounding box
    high: Vector  # metres: its highest corner
    root_west: float  # metres: with the next two, the square of the one tile at zoom 0
    root_north: float
    root_size: float
    tile_pixels: int
    max_zoom: int
    georeference: Georeference | None
    frames: dict[str, list[str]]  # the runs in each


class TileRequest(OutlineRequest):
    """Asks for one tile, unless its ETag is among those that the client knows."""

    z: int
    x: int
    y: int
    format: Literal["png", "bin", "ply"]
    layer: Layer = "height"
    z_min: float | None = None
    z_max: float | None = None
    storey: int | None = None  # of the occupancy layer, as in an ExportRequest
    height: float | None = None
    known_etags: list[str]


class Tile(Message):
    """Answers a TileRequest."""

    etag: str
    content: bytes | None  # None if the asker already has it


class ExportRequest(OutlineRequest):
    """Starts an export of a map, or asks for the next piece of its file."""

    name: ExportName
    resolution: float | None = None
    storey: int | None = None  # of an occupancy grid; unless given, by `height`, or else that on which the map began
    height: float | None = None  # metres: the z of a sensor on that storey
    job: str | None = None  # from the first answer, to go on with the same file
    offset: int = 0


class ExportPiece(Message):
    """Answers an ExportRequest with the file's bytes from the requested offset."""

    job: str
    size: int | None  # None while the file is being written
    content: bytes


class Refused(Message):
    """Answers a request that the map server cannot serve."""

    reason: str
    status: int  # as in HTTP
