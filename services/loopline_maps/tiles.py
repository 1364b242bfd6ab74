"""Builds tiles from keyframes. The work for one tile is bounded, however large the map."""

import hashlib
from collections import OrderedDict
from typing import NamedTuple

import numpy as np

from loopline_maps import encodings
from loopline_maps.pyramid import PIXELS, Square, root_square
from loopline_shared.arrays import Array
from loopline_shared.cloud_cache import CloudCache
from loopline_shared.map_view import MapView
from loopline_shared.messages import Cloud, MapOutline, Tile

REACH = 60.0  # metres from its keyframe, beyond which a point is too sparse and too uncertain to draw
_MOST_KEYFRAMES = 160
_CACHE_BYTES = 128 << 20


class _Built(NamedTuple):
    nodes: Array
    poses: Array
    tile: Tile


class TileMaker:
    def __init__(self, view: MapView) -> None:
        self.view = view
        self._clouds = CloudCache(view.source.clouds)
        self._built: OrderedDict[tuple[Square, str], _Built] = OrderedDict()
        self._built_bytes = 0

    def bounds(self) -> tuple[Array, Array]:
        """Around the keyframes, by as far as the first one sees."""
        positions = self.view.poses[:, :3, 3]
        points = self._clouds.get([0])[0].points @ self.view.poses[0, :3, :3].T
        seen = np.abs(points).max(axis=0, initial=1.0)
        margin = (
            np.minimum([*[1.5 * seen[:2].max()] * 2, seen[2]], REACH)
            if len(positions) == 1
            else [REACH, REACH, seen[2]]
        )
        return positions.min(axis=0) - margin, positions.max(axis=0) + margin

    def root(self) -> Square:
        return root_square(*self.bounds())

    def outline(self) -> MapOutline:
        (low, high), root = self.bounds(), self.root()
        return MapOutline(
            version=self.view.version, keyframes=len(self.view.log), low=low, high=high, root_west=root.west,
            root_north=root.north, root_size=root.size, tile_pixels=PIXELS, max_zoom=root.max_zoom,
            georeference=self.view.georeference,
        )  # fmt: skip

    def tile(self, square: Square, encoding: str) -> Tile:
        nodes = self._keyframes_for(square)
        poses, key = self.view.poses[nodes], (square, encoding)
        built = self._built.pop(key, None)
        self._built_bytes -= _weight(built) if built else 0
        if not (built and np.array_equal(built.nodes, nodes) and _shift(built.poses, poses) < square.pixel / 2):
            content = encodings.encode(self._points_in(square, nodes), square, encoding)
            built = _Built(
                nodes, poses, Tile(etag=hashlib.blake2b(content, digest_size=12).hexdigest(), content=content)
            )
        self._built[key] = built
        self._built_bytes += _weight(built)
        while self._built_bytes > _CACHE_BYTES:
            self._built_bytes -= _weight(self._built.popitem(last=False)[1])
        return built.tile

    def _keyframes_for(self, square: Square) -> Array:
        """Those that see the square; of many, the first in each cell of a grid that coarsens with distance."""
        positions = self.view.poses[:, :3, 3]
        outside = np.linalg.norm(np.maximum(np.abs(positions[:, :2] - square.centre) - square.size / 2, 0), axis=1)
        nodes = np.flatnonzero(outside < REACH)
        spacing = square.pixel
        while len(nodes) > _MOST_KEYFRAMES:
            scale = spacing * 2 ** np.floor(outside[nodes] / 20)[:, None]
            cells = np.floor(positions[nodes] / scale) @ [1.0, 1e5, 1e10] + scale[:, 0] / spacing / 16
            nodes = nodes[np.sort(np.unique(cells, return_index=True)[1])]
            spacing *= 1.4
        return nodes

    def _points_in(self, square: Square, nodes: Array) -> Cloud:
        """Relative to the square's north-west corner, which keeps float32 exact far from the origin."""
        points, intensity = [np.zeros((0, 3), np.float32)], [np.zeros(0, np.float32)]
        for pose, cloud in zip(self.view.poses[nodes], self._clouds.get(nodes.tolist()), strict=True):
            turned = pose[:3, :3].astype(np.float32) @ cloud.points.T
            near = turned[0] ** 2 + turned[1] ** 2 < REACH**2
            turned += (pose[:3, 3] - [square.west, square.north, 0]).astype(np.float32)[:, None]
            x, y = turned[0], -turned[1]
            inside = np.flatnonzero(near & (x >= 0) & (x < square.size) & (y >= 0) & (y < square.size))
            points.append(turned.take(inside, axis=1).T)
            intensity.append(cloud.intensity.take(inside))
        return Cloud(np.concatenate(points), np.concatenate(intensity))


def _shift(before: Array, after: Array) -> float:
    """About how far any drawn point has moved."""
    change = np.abs(before - after)
    return float((change[:, :3, 3].max(axis=1) + REACH * change[:, :3, :3].max(axis=(1, 2))).max(initial=0))


def _weight(built: _Built) -> int:
    return len(built.tile.content or b"") + built.poses.nbytes + 1000
