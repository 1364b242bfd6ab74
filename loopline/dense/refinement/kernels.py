"""The loops over points of offline refinement (equations D1 to D5 of docs/estimator.md).

Points come sorted by surface, and `starts`, (S + 1,), has the first point of each surface and then their number.
"""

import math

import numpy as np

from loopline.dense.refinement.thresholds import RESIDUALS
from loopline_shared.arrays import Array
from loopline_shared.kernels.eigen import Triple, cross, dot, eigenvalues, eigenvector
from loopline_shared.kernels.jit import kernel, leaf
from loopline_shared.kernels.voxels import put, triple

# The columns of a sample, in map axes: the LiDAR's position from that at its knot, the ray to the point, both in
# metres, and the LiDAR's z axis. Then the share of the way from its knot to the next.
ORIGIN, RAY, AXIS, SHARE = 0, 3, 6, 9
# The columns of its indices.
KNOT, BEAM, SECTOR = 0, 1, 2
# The columns of a row: the derivatives by rotation, translation and the beam's three offsets, the sample's share, the
# residual, and an orthonormal basis of the ways in which the surface may be wrong.
ROTATION, TRANSLATION, OFFSETS, RESIDUAL, BASIS = 0, 3, 6, 10, 11
SURFACE_PARAMETERS = 6
ROW = BASIS + SURFACE_PARAMETERS


@leaf
def _step(start: Triple, direction: Triple, length: float) -> Triple:
    return start[0] + length * direction[0], start[1] + length * direction[1], start[2] + length * direction[2]


@leaf
def _between(poses: Array, knot: int, share: float, column: int) -> Triple:
    first = triple(poses, knot, column)
    return _step(_step(first, first, -share), triple(poses, knot + 1, column), share)


@kernel
def move_samples(samples: Array, indices: Array, poses: Array, by_beam: Array, by_sector: Array) -> Array:
    """Returns the samples (N, 10) under a correction, to first order (equation D1).

    `poses` (K, 6) is each knot's rotation and translation in map axes. `by_beam` (B, 3) has radians of elevation and
    azimuth and metres of range, and `by_sector` (sectors, 2) the first two of those.
    """
    moved = samples.copy()
    for index in range(len(samples)):
        knot, beam, sector = indices[index, KNOT], indices[index, BEAM], indices[index, SECTOR]
        ray, axis, share = triple(samples, index, RAY), triple(samples, index, AXIS), samples[index, SHARE]
        sideways = cross(axis, ray)
        elevation = (by_beam[beam, 0] + by_sector[sector, 0]) / math.sqrt(dot(sideways, sideways) + 1e-12)
        aimed = _step(ray, cross(ray, sideways), elevation)
        aimed = _step(aimed, sideways, by_beam[beam, 1] + by_sector[sector, 1])
        aimed = _step(aimed, ray, by_beam[beam, 2] / math.sqrt(dot(ray, ray)))
        origin = _step(triple(samples, index, ORIGIN), _between(poses, knot, share, TRANSLATION), 1.0)
        put(moved, index, ORIGIN, origin, 1.0)
        put(moved, index, RAY, _step(aimed, cross(_between(poses, knot, share, ROTATION), aimed), 1.0), 1.0)
    return moved


@kernel
def octree_keys(cells: Array, levels: int) -> Array:
    """Returns a key (N,) for each of `cells` (N, 3). Without its last 3 k bits it names the cell k levels up."""
    keys = np.empty(len(cells), np.int64)
    for index in range(len(cells)):
        key = 0
        for axis in range(3):
            key = key << 16 | (cells[index, axis] >> levels) & 0xFFFF
        for level in range(levels - 1, -1, -1):
            for axis in range(3):
                key = key << 1 | (cells[index, axis] >> level) & 1
        keys[index] = key
    return keys


@kernel
def fit_planes(points: Array, starts: Array) -> tuple[Array, Array, Array]:
    """Returns the centroid (S, 3), the rising variances (S, 3) and the normal (S, 3) of each run of `points` (N, 3)."""
    centroids, variances, normals = np.empty((3, len(starts) - 1, 3))
    for run in range(len(starts) - 1):
        first, share = triple(points, starts[run], 0), 1 / (starts[run + 1] - starts[run])
        mean = (0.0, 0.0, 0.0)
        xx = xy = xz = yy = yz = zz = 0.0
        for index in range(starts[run], starts[run + 1]):
            x, y, z = _step(triple(points, index, 0), first, -1.0)
            mean = _step(mean, (x, y, z), share)
            xx, xy, xz, yy, yz, zz = xx + x * x, xy + x * y, xz + x * z, yy + y * y, yz + y * z, zz + z * z
        x, y, z = mean
        xx, xy, xz = xx * share - x * x, xy * share - x * y, xz * share - x * z
        yy, yz, zz = yy * share - y * y, yz * share - y * z, zz * share - z * z
        values = eigenvalues((xx, xy, xz, yy, yz, zz))
        put(centroids, run, 0, _step(first, mean, 1.0), 1.0)
        put(variances, run, 0, values, 1.0)
        put(normals, run, 0, eigenvector((xx, xy, xz, yy, yz, zz), values[0]), 1.0)
    return centroids, variances, normals


@kernel
def surface_rows(samples: Array, offsets: Array, starts: Array, normals: Array, sigmas: Array) -> Array:
    """Returns the whitened row (N, ROW) of each of the moved `samples` (equation D3). Its basis is still a raw one.

    `offsets` (N, 3) are metres from the surface's centroid. `normals` (S, 3) face the LiDAR, and `sigmas` (S,) are
    metres. A point that was seen from behind, or at a grazing angle, gets a row of zeros.
    """
    rows = np.zeros((len(samples), ROW), np.float32)
    for surface in range(len(normals)):
        normal, variance = triple(normals, surface, 0), sigmas[surface] ** 2 + RESIDUALS.least_sigma**2
        first_axis = cross(normal, (1.0, 0.0, 0.0) if abs(normal[0]) < 0.7 else (0.0, 1.0, 0.0))
        second_axis = cross(normal, first_axis)
        for index in range(starts[surface], starts[surface + 1]):
            ray, offset = triple(samples, index, RAY), triple(offsets, index, 0)
            residual, height, distance = dot(offset, normal), dot(ray, normal), math.sqrt(dot(ray, ray))
            if height > -RESIDUALS.grazing * distance:
                continue
            width = RESIDUALS.kernel_width * variance
            scale = width / (width + residual * residual) * math.sqrt(RESIDUALS.weight / variance)

            # As in equation 7a, derivatives are taken where the ray meets the plane, or the fit would shrink the map.
            offset, met = _step(offset, ray, -residual / height), _step(ray, ray, -residual / height)
            axis = triple(samples, index, AXIS)
            by_rotation, sideways = cross(met, normal), cross(axis, ray)
            by_elevation = -dot(by_rotation, sideways) / math.sqrt(dot(sideways, sideways) + 1e-12)
            along, across = dot(offset, first_axis), dot(offset, second_axis)
            put(rows, index, ROTATION, by_rotation, scale)
            put(rows, index, TRANSLATION, normal, scale)
            put(rows, index, OFFSETS, (by_elevation, dot(by_rotation, axis), height / distance), scale)
            rows[index, SHARE], rows[index, RESIDUAL] = samples[index, SHARE], scale * residual
            put(rows, index, BASIS, (1.0, along, across), scale)
            put(rows, index, BASIS + 3, (along * along, along * across, across * across), scale)
    return rows


@kernel
def orthonormalize_bases(rows: Array, starts: Array) -> None:
    """Makes each surface's basis in `rows` (N, ROW) orthonormal, by Gram-Schmidt. A dependent column becomes zero."""
    for surface in range(len(starts) - 1):
        own = rows[starts[surface] : starts[surface + 1]]
        for column in range(BASIS, ROW):
            shortest = RESIDUALS.least_basis**2 * _column_product(own, column, column)
            for earlier in range(BASIS, column):
                overlap = _column_product(own, earlier, column)
                for index in range(len(own)):
                    own[index, column] -= overlap * own[index, earlier]
            squared = _column_product(own, column, column)
            scale = 1 / math.sqrt(squared) if squared > shortest else 0.0
            for index in range(len(own)):
                own[index, column] *= scale


@leaf
def _column_product(rows: Array, first: int, second: int) -> float:
    total = 0.0
    for index in range(len(rows)):
        total += rows[index, first] * rows[index, second]
    return total


@kernel
def multiply(rows: Array, indices: Array, poses: Array, by_beam: Array, by_sector: Array) -> Array:
    """Returns J x (N,): how a step, laid out as for move_samples, changes the residuals of `rows` (N, ROW)."""
    changes = np.empty(len(rows))
    for index in range(len(rows)):
        knot, beam, sector = _unsigned(indices, index)
        share = rows[index, SHARE]
        change = dot(triple(rows, index, OFFSETS), triple(by_beam, int(beam), 0))
        change += rows[index, OFFSETS] * by_sector[sector, 0] + rows[index, OFFSETS + 1] * by_sector[sector, 1]
        for column in range(6):
            first = poses[knot, column]
            change += rows[index, column] * (first + share * (poses[knot + np.uint64(1), column] - first))
        changes[index] = change
    return changes


@kernel
def eliminate_surfaces(rows: Array, starts: Array, residuals: Array) -> None:
    """Takes out of `residuals` (N,) what moving, tilting and bending each surface explains (equation D5)."""
    for surface in range(len(starts) - 1):
        flat = bent = (0.0, 0.0, 0.0)
        for index in range(starts[surface], starts[surface + 1]):
            flat = _step(flat, triple(rows, index, BASIS), residuals[np.uint64(index)])
            bent = _step(bent, triple(rows, index, BASIS + 3), residuals[np.uint64(index)])
        for index in range(starts[surface], starts[surface + 1]):
            explained = dot(flat, triple(rows, index, BASIS)) + dot(bent, triple(rows, index, BASIS + 3))
            residuals[np.uint64(index)] -= explained


@kernel
def add_transposed(
    rows: Array, indices: Array, residuals: Array, poses: Array, by_beam: Array, by_sector: Array
) -> None:
    """Adds the transpose of J times `residuals` (N,) to the last three arrays, which are laid out as for multiply."""
    for index in range(len(rows)):
        knot, beam, sector = _unsigned(indices, index)
        residual = residuals[index]
        later = residual * rows[index, SHARE]
        for column in range(6):
            poses[knot, column] += (residual - later) * rows[index, column]
            poses[knot + np.uint64(1), column] += later * rows[index, column]
        for column in range(3):
            by_beam[beam, column] += residual * rows[index, OFFSETS + column]
        for column in range(2):
            by_sector[sector, column] += residual * rows[index, OFFSETS + column]


@leaf
def _unsigned(indices: Array, index: int) -> tuple[np.uint64, np.uint64, np.uint64]:
    """Gives a sample's knot, beam and sector in a type that spares numba its check for negative indices."""
    return np.uint64(indices[index, KNOT]), np.uint64(indices[index, BEAM]), np.uint64(indices[index, SECTOR])


@kernel
def sum_products(groups: Array, count: int, left: Array, right: Array) -> Array:
    """Sums the outer products of N x L `left` and N x R `right` in each of `count` groups, as count x L x R."""
    sums = np.zeros((count, left.shape[1], right.shape[1]))
    for index in range(len(groups)):
        for axis in range(left.shape[1]):
            into, factor = sums[groups[index], axis], left[index, axis]
            for column in range(right.shape[1]):
                into[column] += factor * right[index, column]
    return sums
