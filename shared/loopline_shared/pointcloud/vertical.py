"""Finds the vertical from the scene alone: walls are plumb, ground is about level, and the sky returns nothing.

Every direction is a (3,) unit vector in the frame of the cloud.
"""

import math
from typing import NamedTuple

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.pointcloud.cell_planes import CellPlanes, cell_means, cells_of, fit_cell_planes
from loopline_shared.pointcloud.thresholds import FLAT_CELLS, SKY, VERTICAL


class Patches(NamedTuple):
    """Holds the planar cells of a cloud, along the axes of its frame."""

    normals: Array  # (N, 3): unit vectors that face the sensor
    offsets: Array  # (N, 3), metres from the sensor to the patch
    rays: Array  # (M, 3), metres from the sensor to every occupied cell, flat or not


def patch_size(points: Array, origins: Array) -> float:
    """Returns the side of a patch, in metres. The arguments are those of find_patches."""
    stride = FLAT_CELLS.range_stride
    median_range = np.median(np.linalg.norm(points[::stride] - origins[::stride], axis=1))
    return float(np.clip(median_range / FLAT_CELLS.cells_in_range, FLAT_CELLS.smallest_cell, FLAT_CELLS.largest_cell))


def find_patches(points: Array, origins: Array) -> Patches:
    """Finds the planar cells of a cloud.

    `points` is (N, 3), in metres, in any fixed frame. `origins` is (N, 3), the sensor's position for each point.
    """
    if not len(points):
        return Patches(points, points, points)
    size = patch_size(points, origins)
    cells = cells_of(points, size)
    return flat_patches(fit_cell_planes(points, cells), cell_means(points - origins, cells), size)


def flat_patches(planes: CellPlanes, rays: Array, size: float) -> Patches:
    """Picks the planar ones of C cells of `size` metres. `rays` is (C, 3), in metres from the sensor to each."""
    smallest, middle, _ = planes.variances.T
    is_flat = (
        (planes.counts >= FLAT_CELLS.fewest_points)
        & (middle > (size / FLAT_CELLS.side_in_sigmas) ** 2)
        & (middle > FLAT_CELLS.flatness * smallest)
    )
    normals, offsets = planes.axes[is_flat, :, 0], rays[is_flat]
    return Patches(normals * -np.sign(np.einsum("ij,ij->i", normals, offsets))[:, None], offsets, rays)


def find_vertical(patches: Patches, guess: Array) -> Array | None:
    """Returns the direction that points up, or None if the scene does not show it. `guess` settles ties."""
    if len(patches.normals) < VERTICAL.fewest_patches:
        return None
    axes = _candidate_axes(patches.normals, guess)
    best = axes[np.argmax(_score_axes(axes, patches.normals, guess))]
    up = _refined(patches.normals, best if best @ guess >= 0 else -best)
    if up is not None and has_sky_towards(patches, -up):
        return -up
    return up


def _candidate_axes(normals: Array, guess: Array) -> Array:
    """Returns (K, 3) unit vectors: some normals, the guess projected onto their planes, and where those planes meet."""
    tried = normals[np.linspace(0, len(normals) - 1, VERTICAL.tried_patches).astype(int)]
    projected = guess - (tried @ guess)[:, None] * tried
    projected /= np.linalg.norm(projected, axis=1, keepdims=True) + 1e-9
    crossings = np.cross(tried[:, None], tried).reshape(-1, 3)[:: VERTICAL.pair_stride]
    sines = np.linalg.norm(crossings, axis=1, keepdims=True)
    intersections = (crossings / (sines + 1e-9))[sines[:, 0] > VERTICAL.least_pair_sine]
    return np.concatenate([tried, projected, intersections])


def _score_axes(axes: Array, normals: Array, guess: Array) -> Array:
    """Scores each of `axes`, (K, 3), by the patches that would be plumb or level if it were the vertical."""
    cosines = np.abs(axes @ normals[:: len(normals) // VERTICAL.scored_patches + 1].T)
    plumb = (cosines < math.sin(VERTICAL.aligned)).sum(axis=1)
    level = (cosines > math.cos(VERTICAL.aligned)).sum(axis=1)
    is_near_guess = np.abs(axes @ guess) > VERTICAL.guess_cosine
    return (plumb + VERTICAL.level_bonus * level) * np.where(is_near_guess, VERTICAL.guess_bonus, 1.0)


def has_sky_towards(patches: Patches, direction: Array) -> bool:
    """Says whether things stand on a ground that faces this way, and rise far from it with nothing above them."""
    is_ground, is_ceiling = _level_patches(patches, direction)
    if is_ground.sum() < SKY.fewest_ground_patches or is_ceiling.sum() > SKY.most_ceiling_share * is_ground.sum():
        return False
    # Indoors, a scanner that looks upwards sees a ceiling and no floor, but nothing reaches far below it.
    clearance = -float(np.median(patches.offsets[is_ground] @ direction))
    lowest, height = np.percentile(patches.rays @ direction, [100 - SKY.height_percentile, SKY.height_percentile])
    # Ground that is level with the origin could face either way, and then the side that things stand on is up.
    if clearance < SKY.low and -lowest > height:
        return False
    width = np.percentile(np.linalg.norm(patches.offsets[is_ground], axis=1), SKY.width_percentile)
    # A car's scanner looks down, and sees nothing tall. But under so wide a ceiling, it would have seen the floor.
    is_wide = width > max(SKY.wide, SKY.wide_in_clearances * clearance) and height > SKY.low
    return bool(is_wide or height > max(SKY.tall, SKY.tall_in_clearances * clearance))


def is_nearer_the_ceiling(patches: Patches, up: Array) -> bool:
    """Says whether the level surface above is much nearer than the one below, as for an inverted sensor indoors."""
    is_floor, is_ceiling = _level_patches(patches, up)
    floor, ceiling = -patches.offsets[is_floor] @ up, patches.offsets[is_ceiling] @ up
    if len(ceiling) < VERTICAL.fewest_patches:
        return False
    if len(floor) < VERTICAL.fewest_patches:
        return bool(np.median(ceiling) < SKY.near_ceiling)
    return bool(np.median(ceiling) < SKY.near_ceiling_share * np.median(floor))


def _level_patches(patches: Patches, up: Array) -> tuple[Array, Array]:
    """Returns two (N,) masks: the floor's patches and the ceiling's.

    A cloud in a vehicle's base frame has its ground level with the origin, so a ceiling must be clearly above it.
    """
    facing = patches.normals @ up
    is_level = np.abs(facing) > math.cos(SKY.level)
    is_above = patches.offsets @ up > SKY.edge_on * np.linalg.norm(patches.offsets, axis=1)
    is_ceiling = is_level & (facing < 0) & is_above
    return is_level & ~is_ceiling, is_ceiling


def _refined(normals: Array, up: Array) -> Array | None:
    """Fits the vertical to the normals, (N, 3), with a narrowing robust kernel. Returns None if few support it."""
    for width in (VERTICAL.aligned, VERTICAL.aligned / 2, VERTICAL.wall_scatter, VERTICAL.wall_scatter):
        cosines = normals @ up
        is_wall, is_ground = np.abs(cosines) < math.sin(VERTICAL.aligned), np.abs(cosines) > math.cos(VERTICAL.aligned)
        walls = normals[is_wall] / (1 + (cosines[is_wall, None] / width) ** 2)
        ground = normals[is_ground]
        axis = np.linalg.eigh(walls.T @ walls - VERTICAL.ground_weight * ground.T @ ground)[1][:, 0]
        up = axis if axis @ up > 0 else -axis
    support = np.linalg.eigvalsh(walls.T @ walls)[1] + len(ground)
    aligned_share = (is_wall | is_ground).mean()
    return up if support >= VERTICAL.fewest_patches and aligned_share >= VERTICAL.least_aligned_share else None
