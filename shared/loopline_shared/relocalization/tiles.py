"""Builds a tile from a map's points, and encodes it as the records that docs/formats.md describes."""

from collections.abc import Iterable
from typing import NamedTuple

import msgpack
import numpy as np
import zstandard

from loopline_shared.arrays import Array
from loopline_shared.messages.map_tiles import TILE_SIZE, TileKey
from loopline_shared.messages.wire import WireError
from loopline_shared.relocalization.kernels.planes import SHAPE
from loopline_shared.relocalization.kernels.polar import RINGS
from loopline_shared.relocalization.places import AERIAL, OPEN, Places, above_ground, beside_path, places_of
from loopline_shared.relocalization.surfaces import (
    Blocks,
    MeasuredPoints,
    Planes,
    blocks_of,
    is_in_tile,
    occupied_cells,
    planes_of,
)
from loopline_shared.relocalization.thresholds import PLACES, SURFACES

PLANES_RECORD, BLOCKS_RECORD, PLACES_RECORD = "planes", "blocks", "places"
_POSITION_STEP = 0.001  # metres
_LARGEST_COLUMN = 1 << 28  # bytes, once unpacked
# The type and the width of each column of a record.
_LAYOUTS = {
    PLANES_RECORD: (("<i4", 3), ("<f2", SHAPE), ("u1", 1)),
    BLOCKS_RECORD: (("<i4", 3), ("<i8", 1)),
    PLACES_RECORD: (("<i4", 3), ("u1", 1), ("<i8", RINGS)),
}


class SensorPath(NamedTuple):
    """Holds where a map was measured from."""

    positions: Array  # (K, 3), metres from a tile's corner
    is_aerial: bool


def corner_of(key: TileKey) -> Array:
    """Returns a tile's south-west corner, (3,), in metres."""
    return np.array([*key, 0.0]) * TILE_SIZE


def surroundings(path: SensorPath | None) -> float:
    """Returns the metres beyond a tile from which `build_tile` needs points."""
    return PLACES.scales[AERIAL if path and path.is_aerial else OPEN].radius


def build_tile(key: TileKey, parts: Iterable[MeasuredPoints], path: SensorPath | None) -> dict[str, bytes]:
    """Returns a tile's records. Without a path, its places are wherever there is ground."""
    own, cells = [], np.zeros((0, 3))
    for points, ranges in parts:
        is_own = is_in_tile(points, SURFACES.margin)
        own.append(MeasuredPoints(points[is_own], ranges[is_own]))
        cells = occupied_cells(np.concatenate([cells, points[is_in_tile(points, surroundings(path))]]))
    planes = planes_of(own, cells[is_in_tile(cells, SURFACES.margin)], corner_of(key))
    blocks = blocks_of(cells[is_in_tile(cells)])
    scale = AERIAL if path and path.is_aerial else OPEN
    places = places_of(cells, beside_path(path.positions, scale) if path else above_ground(planes, cells), scale)
    return {
        PLANES_RECORD: _encoded(PLANES_RECORD, _in_steps(planes.centroids), planes.shapes, planes.levels),
        BLOCKS_RECORD: _encoded(BLOCKS_RECORD, *blocks),
        PLACES_RECORD: _encoded(PLACES_RECORD, _in_steps(places.positions), places.scales, places.images),
    }


def read_planes(key: TileKey, record: bytes) -> Planes:
    centroids, shapes, levels = _decoded(PLANES_RECORD, record)
    if not (np.isfinite(shapes).all() and np.isin(levels, SURFACES.levels).all()):
        raise WireError("a tile's planes are out of range")
    return Planes(centroids * _POSITION_STEP + corner_of(key), shapes.astype(np.float32), levels[:, 0])


def read_blocks(key: TileKey, record: bytes) -> Blocks:
    corners, masks = _decoded(BLOCKS_RECORD, record)
    return Blocks(corners + corner_of(key).astype(np.int64), masks[:, 0])


def read_places(key: TileKey, record: bytes) -> Places:
    positions, scales, images = _decoded(PLACES_RECORD, record)
    if scales.max(initial=0) >= len(PLACES.scales):
        raise WireError("a tile's places are out of range")
    return Places(positions * _POSITION_STEP + corner_of(key), scales[:, 0], images)


def _in_steps(positions: Array) -> Array:
    return np.rint(positions / _POSITION_STEP)


def _encoded(name: str, *columns: Array) -> bytes:
    """Compresses each column byte by byte of its values, since the high bytes of neighbours are alike."""
    packed = []
    for column, (dtype, width) in zip(columns, _LAYOUTS[name], strict=True):
        rows = np.ascontiguousarray(column.reshape(-1, width), dtype).view(np.uint8)
        packed.append(zstandard.compress(rows.T.tobytes()))
    return msgpack.packb(packed)


def _decoded(name: str, record: bytes) -> list[Array]:
    try:
        columns = []
        for packed, (dtype, width) in zip(msgpack.unpackb(record), _LAYOUTS[name], strict=True):
            if not 0 <= zstandard.frame_content_size(packed) <= _LARGEST_COLUMN:
                raise ValueError("a column is too large")
            values = np.frombuffer(zstandard.decompress(packed), np.uint8)
            columns.append(values.reshape(width * np.dtype(dtype).itemsize, -1).T.copy().view(dtype))
        if len({len(column) for column in columns}) > 1:
            raise ValueError("its columns differ in length")
    except (ValueError, TypeError, zstandard.ZstdError, msgpack.UnpackException) as error:
        raise WireError(f"a tile's {name} are malformed: {error}") from None
    return columns
