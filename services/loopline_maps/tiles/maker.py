"""Builds tiles from keyframes. The work for one tile is bounded, however large the map."""

import hashlib
from collections import OrderedDict
from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from loopline_maps import encodings
from loopline_maps.map_points import MapPoints, Points, joined
from loopline_maps.thresholds import TILES
from loopline_maps.tiles.pyramid import PIXELS, Square, root_square
from loopline_shared.arrays import Array
from loopline_shared.config.settings import OccupancySettings
from loopline_shared.messages import MapOutline, Tile, TileRequest
from loopline_shared.messages.backend import MAP_FRAME

if TYPE_CHECKING:
    from loopline_maps.occupancy.storeys import Storey


class _CachedTile(NamedTuple):
    """Holds a finished tile, with the keyframes and poses that it was drawn from."""

    nodes: Array  # N
    poses: Array  # N x 4 x 4, map_from_lidar
    tile: Tile
    version: int  # of the map when it was last found to be current


class _FrameLayout(NamedTuple):
    """Holds where the keyframes of one frame lie, at one version of the map."""

    version: int
    nodes: Array  # N
    positions: Array  # N x 3, metres, in that frame
    reaches: Array  # N, metres
    outline: MapOutline
    storeys: list["Storey"]  # filled when an occupancy tile first needs them


class TileMaker:
    """Draws the tiles of one map, and caches those used most recently."""

    def __init__(self, map_points: MapPoints, robot: OccupancySettings | None = None) -> None:
        self._map_points, self._robot = map_points, robot or OccupancySettings()
        self.view = map_points.view
        self._frames: dict[str, _FrameLayout] = {}
        self._cache: OrderedDict[tuple, _CachedTile] = OrderedDict()
        self._cached_bytes = 0
        self._relabelled = 0
        self.builds = 0

    def outline(self, frame: str) -> MapOutline:
        return self._frame(frame).outline

    def tile(self, request: TileRequest) -> Tile:
        frame = self._frame(request.frame)
        root = Square(frame.outline.root_west, frame.outline.root_north, frame.outline.root_size)
        square = root.child(request.z, request.x, request.y)
        key: tuple = (square, request.frame, request.format, request.layer, request.z_min, request.z_max)
        key += (request.storey, request.height)
        cached = self._cache.pop(key, None)
        if cached:
            self._cached_bytes -= _size_in_bytes(cached)
        if cached is None or cached.version != frame.version:
            cached = self._up_to_date(cached, square, frame, request)
        self._cache[key] = cached
        self._cached_bytes += _size_in_bytes(cached)
        while self._cached_bytes > TILES.cache_bytes:
            _, oldest = self._cache.popitem(last=False)
            self._cached_bytes -= _size_in_bytes(oldest)
        return cached.tile

    def follow_labels(self, labelled_to: Mapping[str, int], relabelled: int) -> None:
        """Drops the tiles that show keyframes without their newest labels. Both arguments are the store's."""
        if relabelled != self._relabelled:
            self._relabelled, self._cached_bytes = relabelled, 0
            self._cache.clear()
            self._map_points.forget_all()
        if stale := list(self._map_points.newly_labelled(labelled_to)):
            for key in [key for key, cached in self._cache.items() if np.isin(stale, cached.nodes).any()]:
                self._cached_bytes -= _size_in_bytes(self._cache.pop(key))

    def _frame(self, name: str) -> _FrameLayout:
        version = self.view.version
        if name not in self._frames or self._frames[name].version != version:
            nodes = self.view.nodes_in(name)
            positions, reaches = self.view.poses_of(nodes)[:, :3, 3], self._map_points.reaches(nodes)
            margin = self._margin(nodes, reaches)
            low, high = positions.min(axis=0) - margin, positions.max(axis=0) + margin
            root = root_square(low, high)
            outline = MapOutline(
                version=version, keyframes=len(nodes), low=low, high=high, root_west=root.west, root_north=root.north,
                root_size=root.size, tile_pixels=PIXELS, max_zoom=root.max_zoom, frames=self.view.frames(),
                georeference=self.view.georeference if name == MAP_FRAME else None,
            )  # fmt: skip
            self._frames[name] = _FrameLayout(version, nodes, positions, reaches, outline, [])
        return self._frames[name]

    def _margin(self, nodes: Array, reaches: Array) -> Array:
        """Returns how far the map extends beyond its path (3, metres), given its N nodes and their reaches.

        It goes by what a few keyframes see, which in a building is far less than their reach.
        """
        evenly = np.linspace(0, len(nodes) - 1, TILES.outline_samples).astype(int)
        samples = nodes[np.union1d(evenly, reaches.argmax())].tolist()
        seen = [self._map_points.placed([node], self.view.pose(node)[:3, 3])[0].xyz for node in samples]
        margin = np.abs(np.hstack(seen)).max(axis=1, initial=TILES.least_margin)
        margin[:2] = min(TILES.outline_margin * margin[:2].max(), reaches.max())
        return margin

    def _up_to_date(
        self, cached: _CachedTile | None, square: Square, frame: _FrameLayout, request: TileRequest
    ) -> _CachedTile:
        """Keeps the cached tile if its keyframes are the same and have hardly moved, and else draws it again."""
        if request.format == "png" and request.layer == "occupancy":
            nodes, draw = self._plan_occupancy(square, frame, request)
        else:
            nodes = _keyframes_for(square, frame)
            draw = partial(self._draw, square, nodes.tolist(), request)
        poses = self.view.poses_of(nodes)
        if cached and np.array_equal(cached.nodes, nodes):
            moved = _displacement(cached.poses, poses, self._map_points.reaches(nodes))
            if moved < TILES.redraw_pixels * square.pixel:
                return cached._replace(version=frame.version)
        content = draw()
        tile = Tile(etag=hashlib.blake2b(content, digest_size=12).hexdigest(), content=content)
        self.builds += 1
        return _CachedTile(nodes, poses, tile, frame.version)

    def _plan_occupancy(
        self, square: Square, frame: _FrameLayout, request: TileRequest
    ) -> tuple[Array, Callable[[], bytes]]:
        """Returns the nodes that an occupancy tile shows, and a function that draws it."""
        from loopline_maps.occupancy.storeys import find_storeys  # SciPy and numba would delay the first tile
        from loopline_maps.tiles.occupancy_layer import OccupancyTile

        frame.storeys[:] = frame.storeys or find_storeys(self._map_points, request.frame)
        tile = OccupancyTile(self._map_points, frame.storeys, square, request, self._robot)
        if tile.is_exact:
            return tile.nodes, tile.draw
        rows = np.searchsorted(frame.nodes, tile.storey.nodes)
        own = frame._replace(nodes=frame.nodes[rows], positions=frame.positions[rows], reaches=frame.reaches[rows])
        nodes = _keyframes_for(square, own)

        def preview() -> bytes:
            parts = self._map_points.placed(nodes.tolist(), np.array([square.west, square.north, 0.0]))
            return tile.preview(joined([within(part, square.size) for part in parts]))

        return nodes, preview

    def _draw(self, square: Square, nodes: list[int], request: TileRequest) -> bytes:
        corner = np.array([square.west, square.north, 0.0])
        shape = (PIXELS, PIXELS)
        parts = self._map_points.placed(nodes, corner)
        if request.z_min is not None or request.z_max is not None:
            low = -np.inf if request.z_min is None else request.z_min
            high = np.inf if request.z_max is None else request.z_max
            parts = [part.take(np.flatnonzero((part.xyz[2] >= low) & (part.xyz[2] <= high))) for part in parts]
        points = joined([within(part, square.size) for part in parts])
        if request.format != "png":
            rows = encodings.to_rows(encodings.one_per_voxel(points, square.pixel), corner)
            header = encodings.ply_header(len(rows)) if request.format == "ply" else b""
            return header + rows.astype("<f4").tobytes()
        if request.layer == "intensity":
            return encodings.to_png(encodings.mean_intensity(points, square.pixel, shape))
        base = self._map_points.base_height(int(self._frame(request.frame).nodes[0]))
        return encodings.to_png(encodings.colour_heights(encodings.highest(points.xyz, square.pixel, shape) - base))


def within(points: Points, size: float) -> Points:
    """Returns the points in the square of `size` metres that lies east and south of their origin."""
    x, y = points.xyz[0], points.xyz[1]
    return points.take(np.flatnonzero((x >= 0) & (x < size) & (y <= 0) & (y > -size)))


def _keyframes_for(square: Square, frame: _FrameLayout) -> Array:
    """Returns the nodes that see the square; if too many, the first in each cell of a grid that coarsens outwards."""
    beyond = np.maximum(np.abs(frame.positions[:, :2] - square.centre) - square.size / 2, 0)
    distances = np.hypot(beyond[:, 0], beyond[:, 1])
    chosen = np.flatnonzero(distances < frame.reaches)
    spacing = max(square.pixel, TILES.least_spacing)
    while len(chosen) > TILES.most_keyframes:
        bands = np.floor(distances[chosen] / (frame.reaches[chosen] / TILES.distance_bands))
        cells = np.floor(frame.positions[chosen] / (spacing * 2 ** bands[:, None]))
        keys = cells @ [1.0, 1e5, 1e10] + bands / 16  # one number for each cell of each band
        chosen = chosen[np.sort(np.unique(keys, return_index=True)[1])]
        spacing *= TILES.spacing_growth
    return frame.nodes[chosen]


def _displacement(before: Array, after: Array, reaches: Array) -> float:
    """Estimates how many metres any drawn point has moved, from poses (N x 4 x 4) and reaches (N, metres)."""
    change = np.abs(before - after)
    return float((change[:, :3, 3].max(axis=1) + reaches * change[:, :3, :3].max(axis=(1, 2))).max(initial=0))


def _size_in_bytes(cached: _CachedTile) -> int:
    return len(cached.tile.content or b"") + cached.poses.nbytes + TILES.entry_bytes
