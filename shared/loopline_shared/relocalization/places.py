"""Describes the places of a map, and scores a view against them at every yaw.

A descriptor is a polar image of where something stands upright; see kernels/polar.py. It is drawn from the map and not
from a scan, so it suits any sensor and any side of the street. Points are (N, 3), in metres, in a level frame.
"""

from typing import NamedTuple

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import UP
from loopline_shared.relocalization.kernels.polar import RINGS, SECTORS, count_common, polar_images
from loopline_shared.relocalization.surfaces import Planes, is_in_tile, is_upright, occupied_cells
from loopline_shared.relocalization.thresholds import PLACES, SURFACES

NARROW, OPEN, AERIAL = range(3)  # the scales


class Places(NamedTuple):
    """Holds C positions at which a sensor may be, with a descriptor of each."""

    positions: Array  # (C, 3), metres
    scales: Array  # (C,) uint8
    images: Array  # (C, RINGS) int64

    @classmethod
    def joined(cls, parts: "list[Places]") -> "Places":
        nothing = cls(np.zeros((0, 3)), np.zeros(0, np.uint8), np.zeros((0, RINGS), np.int64))
        return cls(*map(np.concatenate, zip(nothing, *parts, strict=True)))


class PolarView(NamedTuple):
    """Holds what a sensor sees around it, as two images."""

    occupied: Array
    free: Array  # the cells that it saw across, and nothing in
    scale: int

    @classmethod
    def of(cls, upright: Array, scale: int) -> "PolarView":
        """Draws upright points, from the sensor."""
        occupied = _images(upright, np.zeros((1, 3)), scale)[0]
        seen = np.bitwise_or.accumulate(occupied[::-1])[::-1]
        return cls(occupied, seen & ~(_widened(occupied) if scale == NARROW else occupied), scale)

    def scores(self, images: Array) -> Array:
        """Returns (C, SECTORS), up to 1: by how much each image is fuller where this is occupied than where it is free.

        Column k is for the yaw of k sectors from this view's axes to the map's. What it cannot see counts for nothing.
        A room is little but its walls, which may lie one ring off for the nearest place, so there that counts too.
        """
        occupied = count_common(_widened(images) if self.scale == NARROW else images, self.occupied)
        return occupied / _total(self.occupied) - count_common(images, self.free) / _total(self.free)


def scales_for(upright: Array) -> list[int]:
    """Returns the scales at which the place of a view may be described. Near a limit, it may be either."""
    narrowness = float(_narrowness(_images(upright, np.zeros((1, 3)), OPEN))[0]) - PLACES.narrow_share
    return [NARROW] * (narrowness > -PLACES.narrow_margin) + [OPEN, AERIAL] * (narrowness < PLACES.narrow_margin)


def places_of(cells: Array, seeds: Array, scale: int) -> Places:
    """Describes the positions `seeds`, given the centres of the occupied cells in and around their tile."""
    upright = cells[is_upright(cells)]
    wide = _described(upright, seeds, scale)
    if scale != OPEN:
        return wide
    steps = _square(1) * PLACES.scales[NARROW].spacing
    finer = (seeds[_narrowness(wide.images) >= PLACES.narrow_share, None] + steps).reshape(-1, 3)
    return Places.joined([wide, _described(upright, finer, NARROW)])


def beside_path(path: Array, scale: int) -> Array:
    """Returns the positions of a tile's grid that are near the sensor's `path`, (K, 3), at its height."""
    spacing = PLACES.scales[scale].spacing
    steps = _square(round(PLACES.path_spacings))
    steps = steps[np.argsort(np.linalg.norm(steps, axis=1))]
    steps = steps[np.linalg.norm(steps, axis=1) <= PLACES.path_spacings]
    return _one_to_a_storey((steps[:, None] * spacing + path).reshape(-1, 3), scale)


def above_ground(planes: Planes, cells: Array) -> Array:
    """Returns the positions of a tile's grid that are over level ground with room above it."""
    ground = planes.centroids[np.abs(planes.shapes[:, 2]) > PLACES.level_cosine]
    columns = occupied_cells(cells, SURFACES.column)
    is_roofed = np.zeros(len(ground), bool)
    for height in np.arange(SURFACES.most_rise / 2, PLACES.headroom, SURFACES.column):
        above = (np.floor(ground / SURFACES.column + [0, 0, height / SURFACES.column]) + 0.5) * SURFACES.column
        is_roofed |= np.isin(above @ _SPREAD, columns @ _SPREAD)
    ground = ground[~is_roofed]
    positions = ground[np.argsort(ground[:, 2]), None] + _square(1) * PLACES.scales[OPEN].spacing
    # A sparse scanner leaves holes in the ground, so its neighbours come after each patch's own position.
    order = np.argsort(np.abs(_square(1)).sum(axis=1))
    return _one_to_a_storey(positions.swapaxes(0, 1)[order].reshape(-1, 3) + PLACES.sensor_height * UP, OPEN)


_SPREAD = np.array([1.0, 2.0**12, 2.0**24])  # makes one exact number of a cell's centre


def _one_to_a_storey(positions: Array, scale: int) -> Array:
    """Moves positions to the centres of the tile's grid. Of those in one square, the first on each storey stays."""
    spacing = PLACES.scales[scale].spacing
    positions = positions[is_in_tile(positions)]
    positions[:, :2] = (np.floor(positions[:, :2] / spacing) + 0.5) * spacing
    kept = [positions[:0]]
    while len(positions):
        _, first, owners = np.unique(positions[:, :2] @ _SPREAD[:2], return_index=True, return_inverse=True)
        kept.append(positions[first])
        positions = positions[np.abs(positions[:, 2] - kept[-1][owners, 2]) > max(PLACES.storey, spacing)]
    return np.concatenate(kept)


def _described(upright: Array, positions: Array, scale: int) -> Places:
    points = occupied_cells(upright, PLACES.scales[scale].spacing / 4) if scale != NARROW else upright
    return Places(positions, np.full(len(positions), scale, np.uint8), _images(points, positions, scale))


def _images(points: Array, centres: Array, scale: int) -> Array:
    shape = PLACES.scales[scale]
    points, centres = (np.ascontiguousarray(each, np.float64) for each in (points, centres))
    return polar_images(points, centres, shape.spacing, shape.radius, shape.band, shape.slope)


def _narrowness(images: Array) -> Array:
    """Returns (C,): the share of directions in which each image of the open scale has something near."""
    near = np.bitwise_or.reduce(images[:, : PLACES.narrow_rings], axis=1)
    return np.bitwise_count(near.view(np.uint64)) / SECTORS


def _widened(images: Array) -> Array:
    """Sets the cells that lie one ring inside or outside a set one."""
    widened = images.copy()
    widened[..., 1:] |= images[..., :-1]
    widened[..., :-1] |= images[..., 1:]
    return widened


def _total(image: Array) -> np.float32:
    return np.float32(max(np.bitwise_count(image.view(np.uint64)).sum(), 1))


def _square(steps: int) -> Array:
    """Returns the horizontal offsets, (M, 3), of up to so many whole steps along x and y."""
    x, y = np.mgrid[-steps : steps + 1, -steps : steps + 1].reshape(2, -1)
    return np.column_stack([x, y, np.zeros(len(x))])
