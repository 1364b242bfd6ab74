"""Grows a ground surface outwards from cells whose height is known.

Positions are in cells, x along columns and y along rows, and heights are in metres. A `ground` array is H x W x 3: the
x, y and z of the ground that was measured in each cell, or NaN. A plane is the z at a cell's centre, and its rise for
each cell in x and in y.
"""

import heapq
import math

import numpy as np

from loopline_maps.occupancy.kernels.thresholds import GROWTH
from loopline_shared.arrays import Array
from loopline_shared.kernels.jit import kernel, leaf

_OFFSETS = np.arange(-GROWTH.window, GROWTH.window + 1)
_WEIGHTS = np.exp(-(_OFFSETS[:, None] ** 2 + _OFFSETS**2) / (2 * GROWTH.sigma**2))


@leaf
def fit_plane(ground: Array, row: int, column: int, z: float, tolerance: float) -> tuple[float, float, float, float]:
    """Returns the plane through the ground around a cell, and the weight of that ground, which is 0 if there is none.

    Ground counts if it is within `tolerance` metres of `z` for each cell of distance, which leaves other levels out.
    """
    total = sx = sy = sz = sxx = sxy = syy = sxz = syz = 0.0
    for r in range(max(row - GROWTH.window, 0), min(row + GROWTH.window + 1, ground.shape[0])):
        for c in range(max(column - GROWTH.window, 0), min(column + GROWTH.window + 1, ground.shape[1])):
            dz = ground[r, c, 2] - z
            if abs(dz) <= tolerance * max(abs(r - row), abs(c - column), 1):
                w = _WEIGHTS[r - row + GROWTH.window, c - column + GROWTH.window]
                dx, dy = ground[r, c, 0] - column - 0.5, ground[r, c, 1] - row - 0.5
                total, sx, sy, sz = total + w, sx + w * dx, sy + w * dy, sz + w * dz
                sxx, sxy, syy = sxx + w * dx * dx, sxy + w * dx * dy, syy + w * dy * dy
                sxz, syz = sxz + w * dx * dz, syz + w * dy * dz
    if total == 0:
        return z, 0.0, 0.0, 0.0
    x, y, mean = sx / total, sy / total, sz / total
    xx, xy, yy = sxx / total - x * x + GROWTH.ridge, sxy / total - x * y, syy / total - y * y + GROWTH.ridge
    xz, yz = sxz / total - x * mean, syz / total - y * mean
    rise_x, rise_y = (yy * xz - xy * yz) / (xx * yy - xy * xy), (xx * yz - xy * xz) / (xx * yy - xy * xy)
    return z + mean - rise_x * x - rise_y * y, rise_x, rise_y, total


@leaf
def _measure(
    ground: Array, row: int, column: int, points: Array, plane: tuple[float, float, float], tolerance: float
) -> bool:
    """Writes the weighted mean of a cell's `points` that lie on `plane` to `ground`, and tells if there is one.

    A point whose beam met the plane from below is on the underside of a deck, and loses its weight for good.
    """
    total = x = y = z = clutter = 0.0
    for index in range(len(points)):
        if plane[1] * points[index, 4] + plane[2] * points[index, 5] < 1:
            points[index, 3] = 0
        px, py, pz, weight = points[index, 0], points[index, 1], points[index, 2], points[index, 3]
        residual = abs(pz - plane[0] - plane[1] * (px - column - 0.5) - plane[2] * (py - row - 0.5))
        if residual <= tolerance:
            total, x, y, z = total + weight, x + weight * px, y + weight * py, z + weight * pz
        elif residual <= tolerance + GROWTH.clutter_band:
            clutter += weight
    if clutter >= GROWTH.most_clutter * total:
        return False
    ground[row, column, 0], ground[row, column, 1], ground[row, column, 2] = x / total, y / total, z / total
    return True


@kernel
def grow(seeds: Array, is_wanted: Array, points: Array, starts: Array, step: float, rise: float) -> tuple[Array, Array]:
    """Returns the measured `ground`, and each cell's height (H x W; NaN if it was not reached), measured or not.

    seeds: H x W, the ground's height where it is known, else NaN.
    is_wanted: H x W, the cells into which the surface may grow.
    points: N x 6: x, y, z, weight, and the cells in x and in y for each metre that its beam rose, or NaN if it fell.
    starts: H * W + 1, where the points of each flat cell begin.
    step: metres from the plane of its neighbours, within which a point is ground.
    rise: metres for each cell, beyond which neighbours are on another level.
    """
    rows, columns = seeds.shape
    ground = np.full((rows, columns, 3), np.nan, np.float32)
    heights = np.full((rows, columns), np.nan, np.float32)
    costs = np.full((rows, columns), np.inf)
    guesses = np.zeros((rows, columns, 2))  # the height and the slack that a cell takes from its neighbour
    queue = [(0.0, 0)][:0]
    for row in range(rows):
        for column in range(columns):
            if not math.isnan(seeds[row, column]):
                ground[row, column, 0], ground[row, column, 1] = column + 0.5, row + 0.5
                ground[row, column, 2] = guesses[row, column, 0] = seeds[row, column]
                costs[row, column] = 0.0
                heapq.heappush(queue, (0.0, row * columns + column))
    while queue:
        cost, cell = heapq.heappop(queue)
        row, column = cell // columns, cell % columns
        if cost > costs[row, column]:
            continue
        z, rise_x, rise_y, _ = fit_plane(ground, row, column, guesses[row, column, 0], rise)
        slack = guesses[row, column, 1]
        own = points[starts[cell] : starts[cell + 1]]
        is_ground = _measure(ground, row, column, own, (z, rise_x, rise_y), step + slack) or cost == 0
        heights[row, column] = z = ground[row, column, 2] if is_ground else z
        slack = 0.0 if is_ground else min(slack + GROWTH.slack, GROWTH.most_slack)
        for r in range(max(row - 1, 0), min(row + 2, rows)):
            for c in range(max(column - 1, 0), min(column + 2, columns)):
                distance = 1.0 if r == row or c == column else 1.5  # sums exactly, so that ties break alike everywhere
                onward = cost + distance * (1.0 if is_ground else GROWTH.detour)
                if is_wanted[r, c] and onward < costs[r, c] and math.isnan(heights[r, c]):
                    costs[r, c], guesses[r, c, 0], guesses[r, c, 1] = onward, z, slack
                    heapq.heappush(queue, (onward, r * columns + c))
    return ground, heights


@kernel
def fit_planes(ground: Array, heights: Array, rise: float) -> Array:
    """Returns H x W x 4: the results of `fit_plane` for each cell that `grow` reached, now with ground on all sides."""
    planes = np.full((heights.shape[0], heights.shape[1], 4), np.nan, np.float32)
    for row in range(heights.shape[0]):
        for column in range(heights.shape[1]):
            if not math.isnan(heights[row, column]):
                plane = fit_plane(ground, row, column, np.float64(heights[row, column]), rise)
                for index in range(4):
                    planes[row, column, index] = plane[index]
    return planes


@kernel
def sort_by_cell(points: Array, side: int) -> tuple[Array, Array]:
    """Returns `points` (N x 6, all within a square of `side` cells) in the order of their cells, and their `starts`."""
    starts = np.zeros(side * side + 2, np.int64)
    for index in range(len(points)):
        starts[int(points[index, 1]) * side + int(points[index, 0]) + 2] += 1
    for cell in range(1, len(starts)):
        starts[cell] += starts[cell - 1]
    ordered = np.empty_like(points)
    for index in range(len(points)):
        slot = int(points[index, 1]) * side + int(points[index, 0]) + 1
        for field in range(points.shape[1]):
            ordered[starts[slot], field] = points[index, field]
        starts[slot] += 1
    return ordered, starts[:-1]
