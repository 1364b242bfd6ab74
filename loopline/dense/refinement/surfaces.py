"""Finds the flat pieces of surface that several sweeps share, each as large as it can be (equation D2)."""

from typing import NamedTuple

import numpy as np

from loopline.dense.refinement.kernels import fit_planes, octree_keys
from loopline.dense.refinement.samples import GRID_FROM_MAP
from loopline.dense.refinement.thresholds import SURFACES
from loopline_shared.arrays import Array


class Surfaces(NamedTuple):
    """Holds S surfaces, and which M of the given points lie on them."""

    members: Array  # (M,) places among the points, surface by surface
    starts: Array  # (S + 1,) the first member of each surface, and then M

    @property
    def counts(self) -> Array:
        return np.diff(self.starts)

    def sums(self, values: Array) -> Array:
        """Sums the members' `values` (M, ...) over each surface."""
        return np.add.reduceat(values, self.starts[:-1])

    def for_members(self, values: Array) -> Array:
        """Repeats the surfaces' `values` (S, ...) for each member."""
        return np.repeat(values, self.counts, axis=0)


def find_surfaces(points: Array, times: Array) -> Surfaces:
    """Finds the surfaces among `points` (N, 3), in metres in the map frame, measured at `times` (N,) in seconds.

    A cell is split while its parts are thinner than the whole. That tells an edge from a wall that was seen twice,
    whose parts are as thick, and needs no figure for the sensor's noise.
    """
    cells = np.floor(points @ GRID_FROM_MAP.T * (2**SURFACES.levels / SURFACES.largest_cell)).astype(np.int64)
    keys = octree_keys(cells, SURFACES.levels)
    order = np.argsort(keys)
    keys, points, times = keys[order], points.take(order, axis=0), times[order]

    surface_of = np.full(len(points), -1)  # named by the place of its first point
    parts = _runs(keys, order)
    part_variances = fit_planes(points, parts.starts)[1]
    for level in range(1, SURFACES.levels + 1):
        whole = _runs(keys >> 3 * level, order)
        variances = fit_planes(points, whole.starts)[1]
        firsts = whole.starts[:-1]
        first_parts = np.searchsorted(parts.starts, firsts)
        part_freedom = np.add.reduceat(np.maximum(parts.counts - 3, 0), first_parts)
        part_squares = np.add.reduceat(part_variances[:, 0] * parts.counts, first_parts)
        is_smooth = variances[:, 0] * whole.counts * part_freedom <= (
            SURFACES.split_ratio**2 * part_squares * (whole.counts - 3) + 1e-9
        )
        is_shared = np.maximum.reduceat(times, firsts) - np.minimum.reduceat(times, firsts) > SURFACES.least_duration
        size = SURFACES.largest_cell / 2 ** (SURFACES.levels - level)
        is_surface = _is_flat(variances, size) & is_smooth & is_shared & (whole.counts >= SURFACES.least_points)
        surface_of = np.where(whole.for_members(is_surface), whole.for_members(firsts), surface_of)
        parts, part_variances = whole, variances
    return _runs(surface_of[surface_of >= 0], order[surface_of >= 0])


def _runs(keys: Array, members: Array) -> Surfaces:
    """Groups `members` (N,) by their sorted `keys` (N,), which are not negative."""
    return Surfaces(members, np.append(np.flatnonzero(np.diff(keys, prepend=-1)), len(keys)))


def _is_flat(variances: Array, size: float) -> Array:
    """Tells which cells of `size` metres are thin and wide, from their rising `variances` (S, 3)."""
    thickness, width = np.sqrt(np.maximum(variances[:, :2], 0)).T
    is_wide = width > np.maximum(SURFACES.flatness * thickness, SURFACES.least_width * size)
    return is_wide & (thickness < SURFACES.most_thickness)
