"""A whole frame of a map as one cloud, a block at a time, so that it need not fit in memory."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import product

import numpy as np

from loopline_maps.encodings import one_per_voxel, to_rows
from loopline_maps.map_points import MapPoints, joined
from loopline_maps.tiles.maker import within
from loopline_shared.arrays import Array

_BLOCK_VOXELS, _LARGEST_BLOCK = 4096, 256.0
_KEYFRAMES_AT_ONCE = 200


def map_blocks(map_points: MapPoints, frame: str, resolution: float) -> Iterator[Array]:
    """Rows of x, y, z and intensity: one point for each voxel."""
    size = min(_BLOCK_VOXELS, _LARGEST_BLOCK // resolution) * resolution
    seen_from: dict[tuple[int, int], list[int]] = defaultdict(list)
    for node in map_points.view.nodes_in(frame).tolist():
        reach = map_points.view.log[node].reach
        low, high = ((map_points.view.poses[node, :2, 3] + sign * reach) // size for sign in (-1, 1))
        for block in product(range(int(low[0]), int(high[0]) + 1), range(int(low[1]), int(high[1]) + 1)):
            seen_from[block[0], block[1]].append(node)
    for (east, north), nodes in sorted(seen_from.items()):
        corner, points = np.array([east, north + 1, 0]) * size, joined([])
        for first in range(0, len(nodes), _KEYFRAMES_AT_ONCE):
            parts = map_points.placed(nodes[first : first + _KEYFRAMES_AT_ONCE], corner)
            points = one_per_voxel(joined([points, *(within(part, size) for part in parts)]), resolution)
            if len(points.intensity) > 1 << 23:  # more would not fit the sort's keys
                yield to_rows(points, corner)
                points = joined([])
        if len(points.intensity):
            yield to_rows(points, corner)
