"""Follows a keyframe's beams over the ground, a cell at a time.

Positions are in cells, x along columns and y along rows, and heights are in metres. `sensor` (3) is where the beams
begin, `ends` (3 x N) is where they end, and `floor` (H x W) is the z of the ground, or NaN.
"""

import math

from loopline_maps.occupancy.kernels.thresholds import BEAMS
from loopline_shared.arrays import Array
from loopline_shared.kernels.jit import kernel, leaf


@leaf
def _clip(first: float, last: float, start: float, direction: float, size: int) -> tuple[float, float]:
    """Narrows a span of distances along a beam to those at which one of its coordinates is between 0 and `size`."""
    if direction == 0:
        return (first, last) if 0 <= start < size else (1.0, 0.0)
    a, b = -start / direction, (size - start) / direction
    return max(first, min(a, b)), min(last, max(a, b))


@kernel
def mark_misses(
    sensor: Array, ends: Array, lengths: Array, floor: Array, voxels: tuple[Array, Array, float],
    band: tuple[float, float], is_missed: Array, is_open: Array,
) -> None:  # fmt: skip
    """Sets `is_missed` (M x L) for the voxels whose hits a beam passed behind: under them going down, over going up.

    lengths: N, how many cells of each beam to follow.
    voxels: each cell's slot (H x W; -1 if it has no hits), the mean height above the floor of the hits in each slot and
        layer (M x L, or NaN), and the height of a layer.
    band: the heights above the floor between which a beam sets `is_open` (H x W).
    """
    slots, hit_heights, layer = voxels
    rows, columns = floor.shape
    for beam in range(ends.shape[1]):
        dx, dy, dz = ends[0, beam] - sensor[0], ends[1, beam] - sensor[1], ends[2, beam] - sensor[2]
        length = max(math.hypot(dx, dy), 1.0)
        dx, dy, dz = dx / length, dy / length, dz / length
        first, last = _clip(1.0, lengths[beam], sensor[0], dx, columns)
        first, last = _clip(first, last, sensor[1], dy, rows)
        if first > last:
            continue
        towards_hits = 1.0 if dz < 0 else -1.0
        for along in range(math.ceil(first), math.floor(last) + 1):
            row, column = min(int(sensor[1] + along * dy), rows - 1), min(int(sensor[0] + along * dx), columns - 1)
            slot, height = slots[row, column], sensor[2] + along * dz - floor[row, column]
            is_open[row, column] |= (height > band[0]) & (height < band[1])
            if slot < 0:
                continue
            lowest = max(math.floor((height - BEAMS.most_depth) / layer), 0)
            for level in range(lowest, min(math.floor((height + BEAMS.most_depth) / layer) + 1, hit_heights.shape[1])):
                if BEAMS.least_depth < towards_hits * (hit_heights[slot, level] - height) < BEAMS.most_depth:
                    is_missed[slot, level] = True


@kernel
def count_drops(sensor: Array, ends: Array, floor: Array, step: float, drops: Array) -> None:
    """Adds 1 to `drops` (H x W) where each beam first runs under the floor, if it goes over `step` metres under it.

    A beam that was never above the floor comes from another level, and shows nothing.
    """
    rows, columns = floor.shape
    for beam in range(ends.shape[1]):
        dx, dy, dz = ends[0, beam] - sensor[0], ends[1, beam] - sensor[1], ends[2, beam] - sensor[2]
        length = max(math.hypot(dx, dy), 1.0)
        dx, dy, dz = dx / length, dy / length, dz / length
        first, last = _clip(1.0, length, sensor[0], dx, columns)
        first, last = _clip(first, last, sensor[1], dy, rows)
        if first > last:
            continue
        above = deep = -1
        for along in range(math.ceil(first), math.floor(last) + 1):
            row, column = min(int(sensor[1] + along * dy), rows - 1), min(int(sensor[0] + along * dx), columns - 1)
            height = sensor[2] + along * dz - floor[row, column]
            if height >= 0:
                above = along
            elif height < -step and above >= 0:
                deep = along
                break
        if deep >= 0:
            for along in range(above + 1, min(above + BEAMS.drop_cells, math.floor(last)) + 1):
                drops[min(int(sensor[1] + along * dy), rows - 1), min(int(sensor[0] + along * dx), columns - 1)] += 1
