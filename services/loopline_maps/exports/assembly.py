"""Assembles one frame of a map into a cloud, a block at a time, so that it need not fit in memory."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import product

import numpy as np

from loopline_maps.encodings import one_per_voxel, to_rows
from loopline_maps.map_points import MapPoints, joined
from loopline_maps.thresholds import EXPORTS
from loopline_maps.tiles.maker import within
from loopline_shared.arrays import Array

_MOST_BLOCK_POINTS = 1 << 23  # half of what the keys of `one_per_voxel` can index, which leaves room for the next batch


def map_blocks(map_points: MapPoints, frame: str, resolution: float) -> Iterator[Array]:
    """Yields N x 4 rows of x, y, z (metres, in `frame`) and intensity, with one point for each voxel."""
    size = min(EXPORTS.block_voxels, EXPORTS.largest_block // resolution) * resolution
    for (east, north), nodes in sorted(_nodes_by_block(map_points, frame, size).items()):
        corner = np.array([east, north + 1, 0]) * size
        points = joined([])
        for first in range(0, len(nodes), EXPORTS.keyframes_at_once):
            parts = map_points.placed(nodes[first : first + EXPORTS.keyframes_at_once], corner)
            points = one_per_voxel(joined([points, *(within(part, size) for part in parts)]), resolution)
            if len(points.intensity) > _MOST_BLOCK_POINTS:
                yield to_rows(points, corner)
                points = joined([])
        if len(points.intensity):
            yield to_rows(points, corner)


def _nodes_by_block(map_points: MapPoints, frame: str, size: float) -> dict[tuple[int, int], list[int]]:
    """Returns the keyframes that reach each square block of `size` metres, by the block's index east and north."""
    view = map_points.view
    nodes: dict[tuple[int, int], list[int]] = defaultdict(list)
    mapped = view.nodes_in(frame)
    for node, position, reach in zip(
        mapped.tolist(), view.poses_of(mapped)[:, :2, 3], map_points.reaches(mapped), strict=True
    ):
        low, high = (position - reach) // size, (position + reach) // size
        for east, north in product(range(int(low[0]), int(high[0]) + 1), range(int(low[1]), int(high[1]) + 1)):
            nodes[east, north].append(node)
    return nodes
