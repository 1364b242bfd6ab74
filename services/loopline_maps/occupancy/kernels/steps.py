"""Finds kerbs and other steps, which a smooth surface would take for a short slope.

Positions are in cells of the surface, x along columns and y along rows, and heights are in metres.
"""

import math

import numpy as np

from loopline_maps.occupancy.kernels.thresholds import STEPS
from loopline_shared.arrays import Array
from loopline_shared.kernels.jit import kernel, leaf


@leaf
def fit_step(samples: Array, angle: float) -> tuple[float, float, float]:
    """Fits two parallel planes to `samples` (N x 3), one on each side of a line through the origin.

    `angle` is that of the line's normal, in radians. Returns the height between the planes, its sigma, and the RMS of
    the residuals. The last two are infinite if a side has too few samples.
    """
    east, north = math.cos(angle), math.sin(angle)
    n = x = y = z = ahead = ahead_x = ahead_y = ahead_z = xx = xy = yy = xz = yz = zz = 0.0
    for index in range(len(samples)):
        px, py, pz = samples[index, 0], samples[index, 1], samples[index, 2]
        across = px * east + py * north
        if abs(across) >= STEPS.edge:
            n, x, y, z, zz = n + 1, x + px, y + py, z + pz, zz + pz * pz
            xx, xy, yy, xz, yz = xx + px * px, xy + px * py, yy + py * py, xz + px * pz, yz + py * pz
            if across > 0:
                ahead, ahead_x, ahead_y, ahead_z = ahead + 1, ahead_x + px, ahead_y + py, ahead_z + pz
    behind = n - ahead
    if min(ahead, behind) < STEPS.fewest_samples:
        return 0.0, np.inf, np.inf
    # The scatter within the sides is the whole scatter, less that of the difference between their means.
    dx, dy = ahead_x / ahead - (x - ahead_x) / behind, ahead_y / ahead - (y - ahead_y) / behind
    dz, share = ahead_z / ahead - (z - ahead_z) / behind, ahead * behind / n
    xx, yy = xx - x * x / n - share * dx * dx + STEPS.ridge, yy - y * y / n - share * dy * dy + STEPS.ridge
    xy, zz = xy - x * y / n - share * dx * dy, zz - z * z / n - share * dz * dz
    xz, yz = xz - x * z / n - share * dx * dz, yz - y * z / n - share * dy * dz
    determinant = xx * yy - xy * xy
    rise_x, rise_y = (yy * xz - xy * yz) / determinant, (xx * yz - xy * xz) / determinant
    rms = math.sqrt(max(zz - rise_x * xz - rise_y * yz, 0.0) / (n - 4))
    spread = 1 / share + (yy * dx * dx - 2 * xy * dx * dy + xx * dy * dy) / determinant
    return dz - rise_x * dx - rise_y * dy, max(rms, STEPS.least_noise) * math.sqrt(spread), rms


@kernel
def find_steps(levels: Array, is_wanted: Array, step: float) -> Array:
    """Tells through which of the cells `is_wanted` (H x W) there runs an edge that is over `step` metres high.

    `levels` is H x W x 3: the x, y and z of the flat surface in each cell, or NaN.
    """
    rows, columns = is_wanted.shape
    is_step = np.zeros((rows, columns), np.bool_)
    samples = np.empty(((2 * STEPS.window + 1) ** 2, 3))
    for row in range(rows):
        for column in range(columns):
            if not is_wanted[row, column]:
                continue
            count, low, high = 0, np.inf, -np.inf
            for r in range(max(row - STEPS.window, 0), min(row + STEPS.window + 1, rows)):
                for c in range(max(column - STEPS.window, 0), min(column + STEPS.window + 1, columns)):
                    x, y, z = levels[r, c, 0] - column - 0.5, levels[r, c, 1] - row - 0.5, levels[r, c, 2]
                    if x * x + y * y < STEPS.window**2:
                        samples[count, 0], samples[count, 1], samples[count, 2] = x, y, z
                        count, low, high = count + 1, min(low, z), max(high, z)
            if high - low <= step:
                continue
            for direction in range(STEPS.directions):
                height, sigma, rms = fit_step(samples[:count], direction * math.pi / STEPS.directions)
                if abs(height) > max(step + STEPS.sigmas * sigma, STEPS.sharpness * rms):
                    is_step[row, column] = True
    return is_step
