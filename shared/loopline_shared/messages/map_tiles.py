"""Defines how a robot learns which tiles a map has, and fetches them."""

from collections.abc import Mapping
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from loopline_shared.arrays import Array, Integers, Pose, shaped
from loopline_shared.limits import GROUND_REACH, LONGEST_REACH
from loopline_shared.messages.localization import Georeference
from loopline_shared.messages.uplink import Name
from loopline_shared.messages.wire import Message

TILE_FORMAT = 1
TILE_SIZE = 64  # metres; the tile (east, north) begins at that many times its size
ANCHORS = 4  # for each tile

TileKey = tuple[int, int]


class TileIndex(Message):
    """Lists the tiles of one version of a map.

    A tile's anchors are a few of its keyframes. They tell a robot whether the tile has moved, and where to.
    """

    tile_format: int = TILE_FORMAT
    version: str  # equal for two indexes only if all else is
    keys: Annotated[Array, shaped(np.int64, -1, 2, finite=False)]  # (T, 2): east and north
    digests: Integers  # (T,): of what each tile is made from, whatever the poses
    anchor_nodes: Annotated[Array, shaped(np.int64, -1, ANCHORS, finite=False)]
    anchor_poses: Annotated[Array, shaped(np.float64, -1, ANCHORS, 7)]  # rows of x, y, z, qx, qy, qz, qw
    reach: float = Field(default=GROUND_REACH, gt=0, le=LONGEST_REACH)  # metres to which scans are matched
    map_from_tiles: Pose = Field(default_factory=lambda: np.eye(4))  # tiles are level, and another's map may not be
    georeference: Georeference | None = None

    @model_validator(mode="after")
    def _one_row_per_tile(self) -> Self:
        if not len(self.keys) == len(self.digests) == len(self.anchor_nodes) == len(self.anchor_poses):
            raise ValueError("an index needs a digest and anchors for each tile")
        return self

    @classmethod
    def without_anchors(cls, version: str, digests: Mapping[TileKey, int], map_from_tiles: Array | None = None) -> Self:
        """Makes the index of a map that has no keyframes."""
        return cls(
            version=version,
            keys=np.array(list(digests)),
            digests=np.array(list(digests.values())),
            anchor_nodes=np.full((len(digests), ANCHORS), -1),
            anchor_poses=np.tile([0.0, 0, 0, 0, 0, 0, 1], (len(digests), ANCHORS, 1)),
            map_from_tiles=np.eye(4) if map_from_tiles is None else map_from_tiles,
        )

    @property
    def tile_keys(self) -> list[TileKey]:
        return [(east, north) for east, north in self.keys.tolist()]


class MapTilesRequest(Message):
    """Asks the map server for one tile of a version of the map, or else for the newest index."""

    map: Name
    version: str  # of the index that the robot has
    key: TileKey | None = None


class MapTilesAnswer(Message):
    """Gives the tile that was asked for; or the index, if the robot's is not the newest; or neither, and why."""

    request: MapTilesRequest
    tile: Annotated[Array, shaped(np.uint8, -1, finite=False)] | None = None  # a pack; see docs/formats.md
    index: TileIndex | None = None
    refusal: str | None = None
