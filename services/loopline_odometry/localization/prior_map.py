"""Holds the part of a map that is near the robot, and loads tiles as they come within reach."""

import math
from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np

from loopline_odometry.localization.thresholds import PRIOR_MAP
from loopline_shared.arrays import Array
from loopline_shared.kernels.cells import EMPTY, aligned_zeros
from loopline_shared.kernels.voxels import match_planes
from loopline_shared.messages.map_tiles import TILE_SIZE, TileKey
from loopline_shared.pointcloud.voxel_map import finest_level
from loopline_shared.relocalization import tiles as records
from loopline_shared.relocalization.kernels import occupied
from loopline_shared.relocalization.kernels.planes import MATCHED_COLUMNS, put_planes
from loopline_shared.relocalization.places import Places
from loopline_shared.relocalization.surfaces import table_size
from loopline_shared.relocalization.thresholds import SURFACES
from loopline_shared.store.tile_folder import TileSet

_LEVELS = np.array(SURFACES.levels)


class PriorMap:
    """Answers for one version of a map, in bounded memory but for its descriptors. It is for one thread at a time.

    Points are N x 3 float64, in metres in the tiles' frame, and within the map's reach of the `sensor` that is given.
    """

    def __init__(self, tiles: TileSet) -> None:
        self.tiles, self.index = tiles, tiles.index
        places = (tiles.read(key, records.PLACES_RECORD, records.read_places) for key in tiles.entries)
        self.places = Places.joined([each for each in places if each])
        self._planes = _TileTable(tiles, records.PLANES_RECORD, records.read_planes, put_planes, MATCHED_COLUMNS, "f4")
        self._blocks = _TileTable(tiles, records.BLOCKS_RECORD, records.read_blocks, occupied.put_blocks, 1, "i8")

    def match(self, sensor: Array, points: Array, width: float = 0.0) -> Array:
        """Gives each point's plane, as VoxelMap.match does for an expected error of `width` metres."""
        finest = finest_level(width, SURFACES.levels)
        return match_planes(*self._planes.around(sensor), points, finest, SURFACES.levels[-1], -math.inf)

    def are_occupied(self, sensor: Array, points: Array, cells: int = 1) -> Array:
        """Gives N flags: whether the map has anything in each point's cube of 1, 2 or 4 `cells` a side."""
        return occupied.are_occupied(*self._blocks.around(sensor), points, cells)

    def count_hits(self, rays: Array, slacks: Array, yaws: Array, sensors: Array, cells: int) -> tuple[Array, Array]:
        """Counts the level `rays` that end in such a cube, and those within N `slacks` of one: Y yaws by P sensors."""
        return occupied.count_hits(*self._blocks.around(sensors[0]), rays, slacks, yaws, sensors, cells)

    def pass_through(self, sensor: Array, origins: Array, points: Array) -> Array:
        """Gives N flags: whether each beam, from its origin to its point, went through a solid surface of the map."""
        return occupied.pass_through(
            *self._blocks.around(sensor), *self._planes.around(sensor), origins, points, _LEVELS
        )


class _TileTable:
    """Hashes one record of some tiles. When it is full, it starts again from the tiles that are needed now."""

    def __init__(
        self,
        tiles: TileSet,
        record: str,
        decode: Callable[..., Any],
        put: Callable[..., None],
        columns: int,
        dtype: str,
    ) -> None:
        self._tiles, self._record, self._decode, self._put = tiles, record, decode, put
        self._columns, self._dtype = columns, np.dtype(dtype).type
        self._allocate(PRIOR_MAP.capacity)
        self._loaded: dict[TileKey, int] = {}  # with the number of their entries

    def around(self, sensor: Array) -> tuple[Array, Array]:
        """Gives the table's keys and rows, with every tile that is within reach of a position."""
        reach, (x, y, _) = self._tiles.index.reach, sensor.tolist()
        spans = (range(int((at - reach) // TILE_SIZE), int((at + reach) // TILE_SIZE) + 1) for at in (x, y))
        wanted = [key for key in product(*spans) if key in self._tiles.entries]
        if any(key not in self._loaded for key in wanted):
            self._load(wanted)
        return self._keys, self._rows

    def _load(self, wanted: list[TileKey]) -> None:
        parts = {key: self._tiles.read(key, self._record, self._decode) for key in wanted if key not in self._loaded}
        self._loaded |= {key: len(part[0]) if part else 0 for key, part in parts.items()}
        if sum(self._loaded.values()) > PRIOR_MAP.most_load * len(self._keys):
            self._loaded = {key: self._loaded[key] for key in wanted}
            parts |= {key: self._tiles.read(key, self._record, self._decode) for key in wanted if key not in parts}
            if (needed := sum(self._loaded.values()) / PRIOR_MAP.most_load) > len(self._keys):
                self._allocate(table_size(needed))
            self._keys[:] = EMPTY
        for part in filter(None, parts.values()):
            self._put(self._keys, self._rows, *part)

    def _allocate(self, capacity: int) -> None:
        self._keys = aligned_zeros((capacity,), np.int64)
        self._rows = aligned_zeros((capacity, self._columns), self._dtype)
