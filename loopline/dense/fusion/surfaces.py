"""Fits a plane to each cell of a tile that lies on one."""

import numpy as np

from loopline.dense.fusion.kernels import cells as c
from loopline.dense.fusion.kernels.projection import GATE, OFFSET, PLANE, PLANE_NORMAL
from loopline.dense.fusion.kernels.thresholds import NOISE, TILE
from loopline.dense.fusion.thresholds import SURFACE
from loopline_shared.arrays import Array


def fit_planes(index: Array, places: Array, sums: Array, cell: float) -> Array:
    """Returns the (C, PLANE) planes of kernels/projection.py, from the arrays of kernels/cells.py.

    A cell takes its own window's plane. Where that has too few points, only one ring, or the noise of a far range,
    it takes the coarse window's. Edges, poles and foliage get none, so that their points stay where they are.
    """
    fine = c.window_shapes(index, places, sums, np.flatnonzero(sums[:, c.POINTS]), SURFACE.fewest_points)
    is_flat = _is_flat(fine, cell)
    planes = _planes(fine, is_flat, SURFACE.widest_gate)
    coarse_index, coarse_places, coarse_sums, parents = c.coarsen(places, sums)
    noise = _noise(coarse_sums)
    is_too_small = (fine[:, c.COUNT] < SURFACE.enough_points) | (fine[:, c.WIDTH] < SURFACE.least_width * cell)
    is_too_small |= ~is_flat & (noise > SURFACE.thickest_coarse)[parents]
    needed = np.flatnonzero(np.bincount(parents[is_too_small]))
    coarse = c.window_shapes(coarse_index, coarse_places, coarse_sums, needed, SURFACE.fewest_points)
    thickest = noise.clip(SURFACE.thickest_coarse, SURFACE.thickest_far)
    is_flat = _is_flat(coarse, cell * TILE.coarse) & (coarse[:, c.THICKNESS] < thickest)
    by_coarse = np.flatnonzero(is_too_small & is_flat[parents])
    widest_gates = thickest * (SURFACE.widest_gate / SURFACE.thickest_coarse)
    planes[by_coarse] = _planes(coarse, is_flat, widest_gates).take(parents[by_coarse], axis=0)
    return planes


def _noise(sums: Array) -> Array:
    """Returns the sigma in metres that each cell's points should have at their range, as their weight shows."""
    return NOISE.range_sigma * np.sqrt(sums[:, c.POINTS] / (sums[:, c.WEIGHT] + 1e-12))


def _is_flat(shapes: Array, cell: float) -> Array:
    width = shapes[:, c.WIDTH]
    return (width > SURFACE.least_width * cell) & (shapes[:, c.THICKNESS] < SURFACE.flatness * width)


def _planes(shapes: Array, is_flat: Array, widest_gate: float | Array) -> Array:
    planes = np.empty((len(shapes), PLANE), np.float32)
    normals = planes[:, PLANE_NORMAL : PLANE_NORMAL + 3] = shapes[:, c.NORMAL : c.NORMAL + 3]
    planes[:, OFFSET] = np.einsum("ij,ij->i", normals, shapes[:, c.CENTROID : c.CENTROID + 3])
    gates = np.clip(SURFACE.gate * shapes[:, c.THICKNESS], SURFACE.narrowest_gate, widest_gate)
    planes[:, GATE] = gates * is_flat
    return planes
