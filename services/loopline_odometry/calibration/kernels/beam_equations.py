"""Sums the rows of beams.py into normal equations, and eliminates their planes (equation 7b of docs/estimator.md).

The D columns of the equations are the intrinsics, six for each sweep's pose, and the residual. Arrays have at least
SPARE more, since they are added to in whole vectors, whose unused lanes are zero.
"""

import math

import numpy as np

from loopline_odometry.calibration.kernels import beams as b
from loopline_odometry.calibration.kernels.beams import OFFSETS, SECTOR_WAVES, SURFACE_PARAMETERS, WAVES
from loopline_shared.arrays import Array
from loopline_shared.kernels.jit import kernel, leaf
from loopline_shared.kernels.lanes import LANES, add_scaled

SPARE = LANES
# Where a row's parts stand once its harmonics are written out, each at the start of a vector.
_OWN_BEAM = -(-OFFSETS // LANES) * LANES
_OWN_POSE, _OWN_SURFACE, _WRITTEN_OUT = _OWN_BEAM + LANES, _OWN_BEAM + 2 * LANES, _OWN_BEAM + 3 * LANES


@leaf
def _write_out(whole: Array, rows: Array, row: int, sector: int) -> None:
    at, waves = np.uint64(row), np.uint64(sector)
    for wave in range(WAVES):
        whole[wave] = rows[at, b.AZIMUTH] * SECTOR_WAVES[waves, wave]
    for wave in range(2, WAVES):
        whole[WAVES + wave - 2] = rows[at, b.ELEVATION] * SECTOR_WAVES[waves, wave]
    for k in range(3):
        whole[_OWN_BEAM + k] = rows[at, k]
    for k in range(6):
        whole[_OWN_POSE + k], whole[_OWN_SURFACE + k] = rows[at, b.POSE + k], rows[at, b.SURFACE + k]


@leaf
def _add_row(sums: Array, line: int, whole: Array, factor: float, beam_column: int, pose_column: int) -> None:
    """Adds a written-out row, without its residual and times `factor`, to one line of `sums`."""
    start = line * sums.shape[1]
    for first in range(0, _OWN_BEAM, LANES):
        add_scaled(sums, start + first, whole, first, factor)
    add_scaled(sums, start + beam_column, whole, _OWN_BEAM, factor)
    add_scaled(sums, start + pose_column, whole, _OWN_POSE, factor)


@leaf
def _whiten(lines: Array, first: int, size: int) -> None:
    """Multiplies a plane's lines by the inverse Cholesky factor of its own block, in their spare columns."""
    for pivot in range(SURFACE_PARAMETERS):
        line = np.uint64(first + pivot)
        scale = 1 / math.sqrt(lines[line, size + pivot])
        for column in range(lines.shape[1]):
            lines[line, column] *= scale
        for other in range(pivot + 1, SURFACE_PARAMETERS):
            factor, start = -lines[line, size + other], (first + other) * lines.shape[1]
            for column in range(0, lines.shape[1], LANES):
                add_scaled(lines, start + column, lines, (first + pivot) * lines.shape[1] + column, factor)


@kernel
def add_planes(
    normal: Array, by_sector: Array, rows: Array, labels: Array, order: Array, plane_prior: Array, intrinsics: int
) -> Array:
    """Adds the rows of some planes to the equations. Gives lines whose squares, taken off, eliminate those planes.

    normal: D x (D + SPARE or more, in whole vectors). The lines of the harmonics are left out, as `by_sector` has them.
    by_sector: sectors x 2 x 2 sums of the products of the derivatives by elevation and by azimuth.
    rows, labels: from beam_rows. `order` has the indices of all rows of those planes, a plane at a time.
    plane_prior: the information on each of the SURFACE_PARAMETERS.
    """
    size, planes = len(normal), labels[order[-1], b.PLANE] - labels[order[0], b.PLANE] + 1
    lines, whole = np.zeros((planes * SURFACE_PARAMETERS, normal.shape[1])), np.zeros(_WRITTEN_OUT)
    for row in order:
        sector, residual = labels[row, b.SECTOR], rows[row, b.RESIDUAL]
        beam_column, pose_column = OFFSETS + 3 * labels[row, b.BEAM], intrinsics + 6 * labels[row, b.VIEW]
        first = (labels[row, b.PLANE] - labels[order[0], b.PLANE]) * SURFACE_PARAMETERS
        _write_out(whole, rows, row, sector)
        for k in range(b.SURFACE):
            line = beam_column + k if k < b.POSE else pose_column + k - b.POSE if k < b.RESIDUAL else size - 1
            _add_row(normal, line, whole, rows[row, k], beam_column, pose_column)
        normal[size - 1, size - 1] += residual * residual
        for k in range(SURFACE_PARAMETERS):
            factor = rows[row, b.SURFACE + k]
            _add_row(lines, first + k, whole, factor, beam_column, pose_column)
            add_scaled(lines, (first + k) * lines.shape[1] + size, whole, _OWN_SURFACE, factor)
            lines[np.uint64(first + k), np.uint64(size - 1)] += factor * residual
        for k in range(4):
            by_sector[np.uint64(sector), k // 2, k % 2] += rows[row, k // 2] * rows[row, k % 2]
    for first in range(0, len(lines), SURFACE_PARAMETERS):
        for k in range(SURFACE_PARAMETERS):
            lines[first + k, size + k] += plane_prior[k]
        _whiten(lines, first, size)
    return lines
