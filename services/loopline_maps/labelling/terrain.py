"""Estimates the height of the ground under a keyframe's points."""

from collections.abc import Sequence

import numpy as np

from loopline_maps.labelling.kernels.top_view import lower_cells
from loopline_maps.labelling.levelled_cloud import LevelledCloud
from loopline_maps.labelling.thresholds import TERRAIN
from loopline_shared.arrays import Array


def ground_under(own: LevelledCloud, others: Sequence[LevelledCloud], plane: Array | None, range_scale: float) -> Array:
    """Returns the ground's z (N) under `own`'s points: that of the lowest point, of any cloud, in the same cell.

    Under a car or a tree that is not the ground, so a cell far above its neighbours, or above the keyframe's ground
    `plane` (4: normal and offset), takes their height. All are in metres from the sensor, in level axes. Cells and the
    steps between them grow by `range_scale`.
    """
    side = 2 * TERRAIN.half_side
    lowest = np.full((side, side), np.inf, np.float32)
    for cloud in (*others, own):  # own comes last, so that its cells remain
        cells = np.empty(len(cloud.points), np.intp)
        lower_cells(cloud.points, own.offset_of(cloud.origin), float(range_scale), lowest, cells)
    ground = lowest.take(cells)
    for window, step in ((TERRAIN.near_window, TERRAIN.near_step), (TERRAIN.wide_window, TERRAIN.wide_step)):
        around = _window_minimum(lowest, window).take(cells)
        ground = np.where(ground > around + step * range_scale, around, ground)
    if plane is None or plane[2] < TERRAIN.least_plane_cosine:
        return ground
    x, y = own.points[:, 0].copy(), own.points[:, 1].copy()
    east, north, _, height = (-plane / plane[2]).tolist()
    on_plane = east * x + north * y + height
    highest = on_plane + TERRAIN.plane_step + TERRAIN.plane_slope * np.sqrt(x * x + y * y)
    return np.where(ground > highest, on_plane, ground)


def _window_minimum(grid: Array, window: int) -> Array:
    """Returns the least value in the `window` by `window` cells around each of a square grid's. `window` is odd."""
    side, margin = len(grid), window // 2
    width = side + 2 * margin
    padded = np.full((width + 1, width), np.inf, grid.dtype)
    padded[margin : margin + side, margin : margin + side] = grid
    least = padded.reshape(-1)  # NumPy is several times faster on one long row
    for stride in (1, width):
        covered = 1
        while covered < window:
            shift = min(covered, window - covered)
            least = np.minimum(least[: -shift * stride], least[shift * stride :])
            covered += shift
    return least[: side * width].reshape(side, width)[:, :side]
