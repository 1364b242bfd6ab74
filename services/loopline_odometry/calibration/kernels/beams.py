"""Corrects points by the beam intrinsics, and differentiates residuals by them (equation 7 of docs/estimator.md).

The intrinsics are one vector: the sine and cosine of each harmonic of azimuth, the same from the second harmonic on for
elevation, and then each beam's offsets of elevation, azimuth and range. They are radians, but for metres of range.
"""

import math

import numpy as np

from loopline_odometry.calibration.kernels.thresholds import BEAM_MODEL
from loopline_shared.arrays import Array
from loopline_shared.kernels.eigen import Triple, cross, dot
from loopline_shared.kernels.jit import kernel, leaf
from loopline_shared.kernels.voxels import put, triple, xyz

# Where each part sits in the intrinsics. Elevation has no first harmonic, which is a tilt of the whole LiDAR.
WAVES = 2 * BEAM_MODEL.harmonics  # sines and cosines
AZIMUTH_HARMONICS = slice(0, WAVES)
OFFSETS = 2 * WAVES - 2
ELEVATION_HARMONICS = slice(WAVES, OFFSETS)
ELEVATION, AZIMUTH, RANGE = 0, 1, 2  # among a beam's three offsets

# The columns of a row: the derivatives by its own beam's three offsets, by its own sweep's rotation and translation,
# the residual, and the derivatives by its plane. Those by the harmonics are the first two times SECTOR_WAVES.
POSE = 3
RESIDUAL = POSE + 6
SURFACE = RESIDUAL + 1
SURFACE_PARAMETERS = 6  # the ways in which a plane may be wrong: its offset, two tilts, and three curvatures
ROW = SURFACE + SURFACE_PARAMETERS
SECTOR, BEAM, VIEW, PLANE = 0, 1, 2, 3  # the columns of a row's labels

# The columns of a plane: its centroid, its normal, its major axis, and the variance of its points' distances.
CENTROID, NORMAL, MAJOR, VARIANCE = 0, 3, 6, 9
PLANE_ROW = 10


@leaf
def _entry_of(sine: float, entries: int) -> int:
    return min(max(int((sine + 1) / 2 * entries), 0), entries - 1)


@leaf
def beam_of(sine: float, beam_table: Array) -> int:
    """Looks up the beam of an elevation's sine, in a table whose entries cover -1 to 1 evenly."""
    return beam_table[_entry_of(sine, len(beam_table))]


@leaf
def sector_of(x: float, y: float) -> int:
    """Gives a direction's sector of azimuth. Sectors are even along the square |x| + |y| = 1, to save an arctangent."""
    quarters = 2 + math.copysign(1 - x / (abs(x) + abs(y) + 1e-9), y)
    return min(max(int(quarters / 4 * BEAM_MODEL.sectors), 0), BEAM_MODEL.sectors - 1)


def _sector_waves() -> Array:
    quarters = (np.arange(BEAM_MODEL.sectors) + 0.5) * 4 / BEAM_MODEL.sectors - 2
    x = 1 - np.abs(quarters)
    phases = np.outer(np.arctan2(np.copysign(1 - np.abs(x), quarters), x), np.arange(1, BEAM_MODEL.harmonics + 1))
    return np.dstack([np.sin(phases), np.cos(phases)]).reshape(-1, WAVES)


SECTOR_WAVES = _sector_waves()  # sectors x WAVES: each harmonic's sine and cosine in the middle of each sector


@kernel
def correct_points(points: Array, beam_table: Array, by_beam: Array, by_sector: Array) -> Array:
    """Corrects N x 3 points, in metres in the LiDAR frame, to first order.

    `by_beam` has a row of three offsets for each beam, and `by_sector` one of elevation and azimuth for each sector.
    """
    count, flat = len(points), points.ravel()
    horizontals, tangents, per_ranges = np.empty(count), np.empty(count), np.empty(count)
    entries, sectors = np.empty(count, np.uint32), np.empty(count, np.uint32)
    # The roots and divisions have a loop of their own, which vectorizes as it looks nothing up.
    for index in range(count):
        x, y, z = xyz(flat, index)
        horizontal = horizontals[index] = math.sqrt(x * x + y * y) + 1e-9
        per_range = per_ranges[index] = 1 / math.sqrt(horizontal * horizontal + z * z)
        tangents[index] = z / horizontal
        entries[index], sectors[index] = _entry_of(z * per_range, len(beam_table)), sector_of(x, y)
    corrected = np.empty_like(points)
    for index in range(count):
        x, y, z = xyz(flat, index)
        own, sector = triple(by_beam, beam_table[entries[index]], 0), sectors[index]
        elevation, azimuth = own[ELEVATION] + by_sector[sector, ELEVATION], own[AZIMUTH] + by_sector[sector, AZIMUTH]
        scale = 1 + own[RANGE] * per_ranges[index]
        outward = scale - elevation * tangents[index]
        moved = (x * outward - azimuth * y, y * outward + azimuth * x, z * scale + elevation * horizontals[index])
        put(corrected, index, 0, moved, 1.0)
    return corrected


@leaf
def _write_row(rows: Array, row: int, ray: Triple, axis: Triple, normal: Triple) -> None:
    """Writes the derivatives of a point's distance to a plane into `rows`, N x ROW.

    The ray to the point, in metres, the LiDAR's z axis and the plane's normal are in world axes.
    """
    by_rotation, sideways = cross(ray, normal), cross(axis, ray)
    by_azimuth = dot(by_rotation, axis)
    by_elevation = -dot(by_rotation, sideways) / math.sqrt(dot(sideways, sideways) + 1e-12)
    put(rows, row, 0, (by_elevation, by_azimuth, dot(ray, normal) / math.sqrt(dot(ray, ray) + 1e-12)), 1.0)
    put(rows, row, POSE, by_rotation, 1.0)
    put(rows, row, POSE + 3, normal, 1.0)


@kernel
def beam_rows(
    measured: Array, placed: Array, knots: Array, poses: Array, beam_table: Array, owners: Array, planes: Array
) -> tuple[Array, Array]:
    """Builds a whitened row for each of the M points of one sweep that lie on a plane (equation 7a).

    measured, placed: N x 3, metres: in the LiDAR frame without correction, and corrected and deskewed in the world.
    knots: N: which of the K x 3 x 4 world_from_lidar `poses` each point was measured from.
    owners: N: which of the V x PLANE_ROW `planes` each lies on. One whose variance is 0 is no plane.

    Gives the M x ROW rows and their M x 4 labels, whose VIEW is 0.
    """
    rows, labels = np.empty((len(placed), ROW)), np.zeros((len(placed), 4), np.int32)
    count = 0
    for index in range(len(placed)):
        owner, knot = owners[index], knots[index]
        if planes[owner, VARIANCE] == 0:
            continue
        x, y, z = triple(placed, index, 0)
        local, normal, major = triple(measured, index, 0), triple(planes, owner, NORMAL), triple(planes, owner, MAJOR)
        offset = (x - planes[owner, CENTROID], y - planes[owner, CENTROID + 1], z - planes[owner, CENTROID + 2])
        ray = (x - poses[knot, 0, 3], y - poses[knot, 1, 3], z - poses[knot, 2, 3])
        residual, squared_range, height = dot(offset, normal), dot(ray, ray) + 1e-12, dot(ray, normal)

        # The derivatives are taken where the ray meets the plane. At the noisy point they would be correlated with
        # the residual, and the fit would squeeze the beams together to make the ground thinner.
        slide = -residual * height / (height * height + BEAM_MODEL.grazing**2 * squared_range)
        offset = (offset[0] + slide * ray[0], offset[1] + slide * ray[1], offset[2] + slide * ray[2])
        ray = (ray[0] * (1 + slide), ray[1] * (1 + slide), ray[2] * (1 + slide))

        variance = planes[owner, VARIANCE] + BEAM_MODEL.angular_noise**2 * squared_range
        width = BEAM_MODEL.kernel_width * variance
        scale = width / (width + residual * residual) / math.sqrt(variance)
        axis = (poses[knot, 0, 2], poses[knot, 1, 2], poses[knot, 2, 2])
        gradient = (scale * normal[0], scale * normal[1], scale * normal[2])
        _write_row(rows, count, ray, axis, gradient)
        rows[count, RESIDUAL] = scale * residual
        along, across = dot(offset, major), dot(offset, cross(normal, major))
        put(rows, count, SURFACE, (1.0, along, across), scale)
        put(rows, count, SURFACE + 3, (along * along, along * across, across * across), scale)
        labels[count, SECTOR], labels[count, PLANE] = sector_of(local[0], local[1]), owner
        labels[count, BEAM] = beam_of(local[2] / math.sqrt(dot(local, local) + 1e-12), beam_table)
        count += 1
    return rows[:count], labels[:count]
