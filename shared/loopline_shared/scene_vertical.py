"""Which way is up, by the scene alone: walls are plumb, ground is about level, and the sky returns nothing."""

import math
from typing import NamedTuple

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.surfaces import cell_means, cells_of, fit_cell_planes

_CELLS_IN_RANGE = 8.0  # a patch's side is the median range over this, so that it holds several scan lines
_SMALLEST_CELL, _LARGEST_CELL = 0.5, 4.0  # metres
_FEWEST_POINTS = 12  # in a patch
_FLATNESS = 25.0  # the least ratio of a patch's middle variance to its smallest; foliage falls short of it
_ALIGNED = math.radians(6)  # within which a patch counts as plumb or level
_PLUMB = math.radians(1.5)  # how far built walls and their fitted normals scatter
_GROUND_WEIGHT = 0.02  # of a level patch against a plumb one, as ground slopes and walls do not
_FEWEST_PATCHES = 15  # that must hold each axis of tilt
_LEAST_ALIGNED_SHARE = 0.45  # of all patches; natural caves and steep hills have less
_LEVEL_BONUS = 1.2  # so that bare ground is not taken for a wall
_GUESS_BONUS = 1.3  # a room has three axes that fit alike, and then the one nearest to the guess wins
_TRIED_PATCHES = 40  # whose normals, and the lines where they meet, are tried as the vertical
_OPEN_SKY = 0.05  # the most patches that face down, for each that faces up, where there is no ceiling
_EDGE_ON = 0.03  # radians above the horizon, below which a level patch may be rising ground
_WIDE, _WIDE_IN_CLEARANCES = 12.0, 6.0  # metres to which open ground is seen, and the same in heights of the sensor
_LOW = 0.5  # metres above the sensor, which something on such ground reaches
_TALL = 3.0  # metres above the sensor, which things under an open sky reach


class Patches(NamedTuple):
    """The flat cells of a cloud."""

    normals: Array  # N x 3, towards the sensor
    offsets: Array  # N x 3, metres from the sensor to the patch
    rays: Array  # M x 3, metres from the sensor to every occupied cell, flat or not


def patch_size(points: Array, origins: Array) -> float:
    """Metres. The arguments are those of find_patches."""
    median_range = np.median(np.linalg.norm(points[::10] - origins[::10], axis=1))
    return float(np.clip(median_range / _CELLS_IN_RANGE, _SMALLEST_CELL, _LARGEST_CELL))


def find_patches(points: Array, origins: Array) -> Patches:
    """`points` is N x 3 in any fixed frame, and `origins` has the sensor's position for each."""
    if not len(points):
        return Patches(points, points, points)
    size = patch_size(points, origins)
    cells = cells_of(points, size)
    planes, rays = fit_cell_planes(points, cells), cell_means(points - origins, cells)
    thin, middle, _ = planes.variances.T
    is_flat = (planes.counts >= _FEWEST_POINTS) & (middle > (size / 7) ** 2) & (middle > _FLATNESS * thin)
    normals, offsets = planes.axes[is_flat, :, 0], rays[is_flat]
    return Patches(normals * -np.sign(np.einsum("ij,ij->i", normals, offsets))[:, None], offsets, rays)


def find_vertical(patches: Patches, guess: Array) -> Array | None:
    """The unit vector that points up, or None if the scene does not show it. `guess` settles ties."""
    if len(patches.normals) < _FEWEST_PATCHES:
        return None
    few = patches.normals[np.linspace(0, len(patches.normals) - 1, _TRIED_PATCHES).astype(int)]
    meeting = np.cross(few[:, None], few).reshape(-1, 3)[:: _TRIED_PATCHES // 8 + 2]
    lengths = np.linalg.norm(meeting, axis=1, keepdims=True)
    upright = guess - (few @ guess)[:, None] * few  # as near to the guess as one wall allows
    upright /= np.linalg.norm(upright, axis=1, keepdims=True) + 1e-9
    axes = np.concatenate([few, upright, (meeting / (lengths + 1e-9))[lengths[:, 0] > 0.5]])
    cosines = np.abs(axes @ patches.normals[:: len(patches.normals) // 2000 + 1].T)
    scores = (cosines < math.sin(_ALIGNED)).sum(axis=1) + _LEVEL_BONUS * (cosines > math.cos(_ALIGNED)).sum(axis=1)
    best = axes[np.argmax(scores * np.where(np.abs(axes @ guess) > math.sqrt(0.5), _GUESS_BONUS, 1.0))]
    up = _refined(patches.normals, best if best @ guess >= 0 else -best)
    return -up if up is not None and has_sky_towards(patches, -up) else up


def has_sky_towards(patches: Patches, direction: Array) -> bool:
    """Whether things stand on a ground that faces this way, and reach far out of it with nothing above them."""
    is_ground, is_ceiling = _level_patches(patches, direction)
    if is_ground.sum() < 2 * _FEWEST_PATCHES or is_ceiling.sum() > _OPEN_SKY * is_ground.sum():
        return False
    # Indoors, a scanner that looks upwards sees a ceiling and no floor, but nothing reaches far below it.
    clearance = -float(np.median(patches.offsets[is_ground] @ direction))
    lowest, height = np.percentile(patches.rays @ direction, [2, 98])
    # Ground that is level with the origin could face either way, and then the side that things stand on is up.
    if clearance < _LOW and -lowest > height:
        return False
    width = np.percentile(np.linalg.norm(patches.offsets[is_ground], axis=1), 90)
    # A car's scanner looks down, and sees nothing tall. But under so wide a ceiling, it would have seen the floor.
    is_wide = width > max(_WIDE, _WIDE_IN_CLEARANCES * clearance) and height > _LOW
    return bool(is_wide or height > max(_TALL, 1.5 * clearance))


def is_nearer_the_ceiling(patches: Patches, up: Array) -> bool:
    """Whether the level surface above is much nearer than the one below, as it is for a sensor upside down indoors."""
    is_floor, is_ceiling = _level_patches(patches, up)
    floor, ceiling = -patches.offsets[is_floor] @ up, patches.offsets[is_ceiling] @ up
    if len(ceiling) < _FEWEST_PATCHES:
        return False
    return bool(np.median(ceiling) < (0.6 * np.median(floor) if len(floor) >= _FEWEST_PATCHES else 1.0))


def _level_patches(patches: Patches, up: Array) -> tuple[Array, Array]:
    """Which face up, and which down. Clouds in a vehicle's base frame have their ground level with the origin."""
    facing = patches.normals @ up
    is_level = np.abs(facing) > math.cos(2 * _ALIGNED)
    is_above = patches.offsets @ up > _EDGE_ON * np.linalg.norm(patches.offsets, axis=1)
    is_ceiling = is_level & (facing < 0) & is_above
    return is_level & ~is_ceiling, is_ceiling


def _refined(normals: Array, up: Array) -> Array | None:
    for width in (_ALIGNED, _ALIGNED / 2, _PLUMB, _PLUMB):
        cosines = normals @ up
        is_wall, is_ground = np.abs(cosines) < math.sin(_ALIGNED), np.abs(cosines) > math.cos(_ALIGNED)
        walls, ground = normals[is_wall] / (1 + (cosines[is_wall, None] / width) ** 2), normals[is_ground]
        up_again = np.linalg.eigh(walls.T @ walls - _GROUND_WEIGHT * ground.T @ ground)[1][:, 0]
        up = up_again if up_again @ up > 0 else -up_again
    holding = np.linalg.eigvalsh(walls.T @ walls)[1] + len(ground)
    return up if holding >= _FEWEST_PATCHES and (is_wall | is_ground).mean() >= _LEAST_ALIGNED_SHARE else None
