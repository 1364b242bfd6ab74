"""The whole map as one cloud, a block at a time, so that it need not fit in memory."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from loopline_maps.tiles import REACH
from loopline_shared.arrays import Array
from loopline_shared.geometry import transform
from loopline_shared.map_view import MapView

_BLOCK = 256.0  # metres
_KEYFRAMES_AT_ONCE = 200


def map_blocks(view: MapView, resolution: float) -> Iterator[Array]:
    """Rows of x, y, z and intensity: one point for each voxel."""
    size = min(_BLOCK, resolution * (1 << 15)) // resolution * resolution
    seen_from: dict[tuple[int, int], list[int]] = defaultdict(list)
    for node, position in enumerate(view.poses[:, :2, 3]):
        (west, south), (east, north) = (((position + sign * REACH) // size).astype(int) for sign in (-1, 1))
        for block in ((i, j) for i in range(west, east + 1) for j in range(south, north + 1)):
            seen_from[block].append(node)
    for block, nodes in sorted(seen_from.items()):
        corner = np.array([*block, 0]) * size
        rows = np.zeros((0, 4), np.float32)
        for first in range(0, len(nodes), _KEYFRAMES_AT_ONCE):
            rows = np.concatenate([rows, *_inside(view, nodes[first : first + _KEYFRAMES_AT_ONCE], corner, size)])
            cells = np.floor(rows[:, :3] / np.float32(resolution)).astype(np.int64)
            rows = rows[np.unique((cells[:, 2] << 32) + (cells[:, 1] << 16) + cells[:, 0], return_index=True)[1]]
        if len(rows):
            yield rows + np.append(corner, 0)


def _inside(view: MapView, nodes: list[int], corner: Array, size: float) -> Iterator[Array]:
    for node, cloud in zip(nodes, view.source.clouds(nodes), strict=True):
        if cloud is not None:
            rows = np.empty((len(cloud.points), 4), np.float32)
            rows[:, :3], rows[:, 3] = transform(view.poses[node], cloud.points) - corner, cloud.intensity
            x, y = rows[:, 0], rows[:, 1]
            near = np.einsum("ij,ij->i", cloud.points, cloud.points) < REACH**2
            yield rows[near & (x >= 0) & (x < size) & (y >= 0) & (y < size)]
