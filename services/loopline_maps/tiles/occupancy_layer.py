"""Draws the occupancy layer of a tile: the export's own cells, or a preview where those would take too long."""

from collections.abc import Sequence
from itertools import islice

import numpy as np

from loopline_maps import encodings
from loopline_maps.map_points import MapPoints, Points
from loopline_maps.occupancy import FREE, OCCUPIED, UNKNOWN
from loopline_maps.occupancy.grid import Raster, StoreyGrid
from loopline_maps.occupancy.storeys import Storey, choose_storey
from loopline_maps.thresholds import TILES
from loopline_maps.tiles.pyramid import PIXELS, Square
from loopline_shared.arrays import Array
from loopline_shared.config.settings import OccupancySettings
from loopline_shared.messages import TileRequest


class OccupancyTile:
    """Finds what one tile of one storey is drawn from, and draws it."""

    def __init__(
        self,
        map_points: MapPoints,
        storeys: Sequence[Storey],
        square: Square,
        request: TileRequest,
        robot: OccupancySettings,
    ) -> None:
        self.storey, self._robot = _storey_for(storeys, request), robot
        self._grid = StoreyGrid(map_points, self.storey, robot)
        self._raster = Raster(square.west, square.north - square.size, square.pixel, PIXELS, PIXELS)
        blocks = [rows for _, rows in islice(self._grid.blocks_in(self._raster), TILES.most_blocks + 1)]
        is_cheap = len(blocks) <= TILES.most_blocks and sum(map(len, blocks)) <= TILES.most_block_keyframes
        self.is_exact = is_cheap or square.size <= self._grid.block_size
        self.nodes = self.storey.nodes[np.unique(np.concatenate([np.zeros(0, int), *blocks]))]  # if it is exact

    def draw(self) -> bytes:
        return _to_png(self._grid.draw(self._raster))

    def preview(self, points: Points) -> bytes:
        """Draws points, which count from the tile's north-west corner, by their labels alone: no drop or step shows."""
        shades = np.full((PIXELS, PIXELS), UNKNOWN, np.uint8)
        for shade, low, high in (
            (FREE, -np.inf, TILES.preview_step),
            (OCCUPIED, TILES.preview_step, self._robot.robot_height),
        ):
            xyz = points.xyz[:, (points.heights >= low) & (points.heights < high)]
            shades[encodings.highest(xyz, self._raster.pixel, shades.shape) > -np.inf] = shade
        return _to_png(shades)


def _storey_for(storeys: Sequence[Storey], request: TileRequest) -> Storey:
    """Returns the storey that is asked for. A slice asks for the one with most keyframes in it, or nearest to it."""
    if (request.z_min, request.z_max) == (None, None) or (request.storey, request.height) != (None, None):
        return storeys[choose_storey(storeys, request.storey, request.height)]
    outside = [np.abs(np.clip(each.own_heights, request.z_min, request.z_max) - each.own_heights) for each in storeys]
    return storeys[min(range(len(storeys)), key=lambda number: (-(outside[number] == 0).sum(), outside[number].min()))]


def _to_png(shades: Array) -> bytes:
    return encodings.to_png(encodings.grey(shades, shades != UNKNOWN))
