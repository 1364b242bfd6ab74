"""Builds tiles from keyframes. The work for one tile is bounded, however large the map."""

import hashlib
from collections import OrderedDict
from typing import NamedTuple

import numpy as np

from loopline_maps import encodings
from loopline_maps.map_points import MapPoints, Points, joined
from loopline_maps.occupancy import UNKNOWN, Occupancy
from loopline_maps.tiles.pyramid import PIXELS, Square, root_square
from loopline_shared.arrays import Array
from loopline_shared.messages import MapOutline, Tile, TileRequest
from loopline_shared.messages.backend import MAP_FRAME

_MOST_KEYFRAMES = 120
_CACHE_BYTES = 128 << 20


class _Built(NamedTuple):
    nodes: Array
    poses: Array
    tile: Tile
    version: int  # of the map when it was last found to be current


class _Frame(NamedTuple):
    version: int
    nodes: Array
    positions: Array
    reaches: Array
    outline: MapOutline


class TileMaker:
    def __init__(self, map_points: MapPoints) -> None:
        self._scenery, self.view = map_points, map_points.view
        self._frames: dict[str, _Frame] = {}
        self._built: OrderedDict[tuple, _Built] = OrderedDict()
        self._built_bytes = self.builds = 0

    def outline(self, frame: str) -> MapOutline:
        return self._frame(frame).outline

    def tile(self, request: TileRequest) -> Tile:
        frame = self._frame(request.frame)
        square = Square(frame.outline.root_west, frame.outline.root_north, frame.outline.root_size).child(
            request.z, request.x, request.y
        )
        key = (square, request.frame, request.format, request.layer, request.z_min, request.z_max)
        built = self._built.pop(key, None)
        self._built_bytes -= _weight(built) if built else 0
        if built is None or built.version != frame.version:
            nodes = _keyframes_for(square, frame)
            poses = self.view.poses[nodes]
            is_same = built and np.array_equal(built.nodes, nodes)
            if built and is_same and _shift(built.poses, poses, self._scenery.reaches(nodes)) < square.pixel / 2:
                built = built._replace(version=frame.version)
            else:
                content = self._draw(square, nodes.tolist(), request)
                built = _Built(
                    nodes,
                    poses,
                    Tile(etag=hashlib.blake2b(content, digest_size=12).hexdigest(), content=content),
                    frame.version,
                )
                self.builds += 1
        self._built[key] = built
        self._built_bytes += _weight(built)
        while self._built_bytes > _CACHE_BYTES:
            self._built_bytes -= _weight(self._built.popitem(last=False)[1])
        return built.tile

    def relabelled(self, nodes: set[int]) -> None:
        """Drops the tiles that show these keyframes as they were before they had labels."""
        if stale := list(self._scenery.relabelled(nodes)):
            for key in [key for key, built in self._built.items() if np.isin(stale, built.nodes).any()]:
                self._built_bytes -= _weight(self._built.pop(key))

    def _frame(self, name: str) -> _Frame:
        version = self.view.version
        if name not in self._frames or self._frames[name].version != version:
            nodes = self.view.nodes_in(name)
            positions, reaches = self.view.poses[nodes, :3, 3], self._scenery.reaches(nodes)
            # Around the path by as far as some of the keyframes see, which in a building is not far.
            some = nodes[np.union1d(np.linspace(0, len(nodes) - 1, 4).astype(int), reaches.argmax())].tolist()
            seen = [self._scenery.placed([node], self.view.poses[node, :3, 3])[0].xyz for node in some]
            margin = np.abs(np.hstack(seen)).max(axis=1, initial=1.0)
            margin[:2] = min(1.5 * margin[:2].max(), reaches.max())
            low, high = positions.min(axis=0) - margin, positions.max(axis=0) + margin
            root = root_square(low, high)
            outline = MapOutline(
                version=version, keyframes=len(nodes), low=low, high=high, root_west=root.west, root_north=root.north,
                root_size=root.size, tile_pixels=PIXELS, max_zoom=root.max_zoom, frames=self.view.frames(),
                georeference=self.view.georeference if name == MAP_FRAME else None,
            )  # fmt: skip
            self._frames[name] = _Frame(version, nodes, positions, reaches, outline)
        return self._frames[name]

    def _draw(self, square: Square, nodes: list[int], request: TileRequest) -> bytes:
        corner, shape = np.array([square.west, square.north, 0.0]), (PIXELS, PIXELS)
        parts = self._scenery.placed(nodes, corner)
        if request.z_min is not None or request.z_max is not None:
            low, high = (
                (-np.inf if request.z_min is None else request.z_min),
                (np.inf if request.z_max is None else request.z_max),
            )
            parts = [part.take(np.flatnonzero((part.xyz[2] >= low) & (part.xyz[2] <= high))) for part in parts]
        if request.format == "png" and request.layer == "occupancy":
            grid = Occupancy(shape, square.pixel)
            for node, part in zip(nodes, parts, strict=True):
                grid.add(self.view.poses[node, :3, 3] - corner, part, self.view.log[node].range_scale)
            return encodings.to_png(encodings.grey(shades := grid.shades(), shades != UNKNOWN))
        points = joined([within(part, square.size) for part in parts])
        if request.format != "png":
            rows = encodings.to_rows(encodings.one_per_voxel(points, square.pixel), corner)
            return encodings.ply_header(len(rows)) * (request.format == "ply") + rows.astype("<f4").tobytes()
        if request.layer == "intensity":
            return encodings.to_png(encodings.mean_intensity(points, square.pixel, shape))
        base = self._scenery.base_height(int(self._frame(request.frame).nodes[0]))
        return encodings.to_png(encodings.colour_heights(encodings.highest(points.xyz, square.pixel, shape) - base))


def within(points: Points, size: float) -> Points:
    """Of the square east and south of their origin."""
    x, y = points.xyz[0], points.xyz[1]
    return points.take(np.flatnonzero((x >= 0) & (x < size) & (y <= 0) & (y > -size)))


def _keyframes_for(square: Square, frame: _Frame) -> Array:
    """Those that see the square; of many, the first in each cell of a grid that coarsens with distance."""
    beyond = np.maximum(np.abs(frame.positions[:, :2] - square.centre) - square.size / 2, 0)
    outside = np.hypot(beyond[:, 0], beyond[:, 1])
    chosen, spacing = np.flatnonzero(outside < frame.reaches), max(square.pixel, 0.5)
    while len(chosen) > _MOST_KEYFRAMES:
        coarseness = np.floor(outside[chosen] / (frame.reaches[chosen] / 3))
        cells = (
            np.floor(frame.positions[chosen] / (spacing * 2 ** coarseness[:, None])) @ [1.0, 1e5, 1e10]
            + coarseness / 16
        )
        chosen = chosen[np.sort(np.unique(cells, return_index=True)[1])]
        spacing *= 1.4
    return frame.nodes[chosen]


def _shift(before: Array, after: Array, reaches: Array) -> float:
    """About how far any drawn point has moved."""
    change = np.abs(before - after)
    return float((change[:, :3, 3].max(axis=1) + reaches * change[:, :3, :3].max(axis=(1, 2))).max(initial=0))


def _weight(built: _Built) -> int:
    return len(built.tile.content or b"") + built.poses.nbytes + 1000
