"""Fits a plane to each cell of a tile that lies on one."""

import numpy as np

from loopline.dense.fusion.kernels import cells as c
from loopline.dense.fusion.kernels.thresholds import TILE
from loopline.dense.fusion.kernels.voxels import GATE, OFFSET, PLANE, PLANE_NORMAL
from loopline.dense.fusion.thresholds import SURFACE
from loopline_shared.arrays import Array


def fit_planes(index: Array, places: Array, sums: Array, cell: float) -> Array:
    """Returns the (C, PLANE) planes of kernels/voxels.py, from the arrays of kernels/cells.py.

    A cell takes its own window's plane. Where that has too few points or only one ring, it takes the coarse window's.
    Edges, poles and foliage get none, so that their points stay where they are.
    """
    fine = c.window_shapes(index, places, sums, np.flatnonzero(sums[:, c.POINTS]), SURFACE.fewest_points)
    planes = _planes(fine, _is_flat(fine, cell))
    is_sparse = (fine[:, c.COUNT] < SURFACE.enough_points) | (fine[:, c.WIDTH] < SURFACE.least_width * cell)
    coarse_index, coarse_places, coarse_sums, parents = c.coarsen(places, sums)
    needed = np.flatnonzero(np.bincount(parents[is_sparse]))
    coarse = c.window_shapes(coarse_index, coarse_places, coarse_sums, needed, SURFACE.fewest_points)
    is_flat = _is_flat(coarse, cell * TILE.coarse) & (coarse[:, c.THICKNESS] < SURFACE.thickest_coarse)
    by_coarse = np.flatnonzero(is_sparse & is_flat[parents])
    planes[by_coarse] = _planes(coarse, is_flat).take(parents[by_coarse], axis=0)
    return planes


def _is_flat(shapes: Array, cell: float) -> Array:
    width = shapes[:, c.WIDTH]
    return (width > SURFACE.least_width * cell) & (shapes[:, c.THICKNESS] < SURFACE.flatness * width)


def _planes(shapes: Array, is_flat: Array) -> Array:
    planes = np.empty((len(shapes), PLANE), np.float32)
    normals = planes[:, PLANE_NORMAL : PLANE_NORMAL + 3] = shapes[:, c.NORMAL : c.NORMAL + 3]
    planes[:, OFFSET] = np.einsum("ij,ij->i", normals, shapes[:, c.CENTROID : c.CENTROID + 3])
    gates = np.clip(SURFACE.gate * shapes[:, c.THICKNESS], SURFACE.narrowest_gate, SURFACE.widest_gate)
    planes[:, GATE] = gates * is_flat
    return planes
