"""Builds ready-made worlds and drives."""

import itertools

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import cKDTree

from loopline.simulator.drive import Drive
from loopline.simulator.rig_path import RigPath
from loopline.simulator.thresholds import RIG_MOTION
from loopline.simulator.world import World
from loopline_shared.arrays import Array


def streets(route: ArrayLike, seed: int) -> World:
    """Builds flat ground with houses, trees, poles and parked cars on both sides of `route` (N x 2, metres)."""
    rng = np.random.default_rng(seed)
    world = World()
    corners = np.asarray(route, float)
    world.box((0, 0, -0.5), (1e5, 1e5, 1), 0.15)
    legs = list(itertools.pairwise(corners))
    road = cKDTree(np.concatenate([np.linspace(a, b, int(np.linalg.norm(b - a)) + 2) for a, b in legs]))
    for (start, end), side in itertools.product(legs, (-1, 1)):
        length = np.linalg.norm(end - start)
        along = (end - start) / length
        aside = side * np.array([-along[1], along[0]])
        yaw = np.arctan2(along[1], along[0])
        for distance in np.arange(-15, length + 15, 13):
            size = rng.uniform((6, 6, 4), (11, 10, 15))
            place = start + along * (distance + rng.uniform(-2, 2)) + aside * rng.uniform(13, 20)
            if road.query(place)[0] > 11 and rng.random() < 0.8:
                world.box((*place, size[2] / 2), size, rng.uniform(0.2, 0.7), yaw + rng.normal(0, 0.15))
            place = start + along * (distance + rng.uniform(-6, 6)) + aside * rng.uniform(6.5, 8)
            if road.query(place)[0] > 6:
                _add_roadside_object(world, place, yaw, rng)
    return world


def _add_roadside_object(world: World, place: Array, yaw: float, rng: np.random.Generator) -> None:
    """Adds a parked car, a pole or a tree at `place` (2, metres, world frame)."""
    kind = ("car", "pole", "tree")[rng.integers(3)]
    height = rng.uniform(3, 6)
    if kind == "car":
        world.box((*place, 0.75), (4.2, 1.8, 1.5), rng.uniform(0.1, 0.8), yaw + rng.normal(0, 0.05))
        return
    world.box((*place, height / 2), (0.25, 0.25, height), 0.4, rng.uniform(0, 2))
    if kind == "pole":
        return
    for _ in range(8):  # the crown
        world.box(np.append(place, height + 0.8) + rng.normal(0, 0.7, 3), (0.9, 0.9, 0.9), 0.25, *rng.uniform(0, 3, 2))


def along(route: ArrayLike, speed: float, sway: float = 0.01, ramp_up: float = 0.0) -> RigPath:
    """Returns a level path along `route` (N x 2, metres, world frame)."""
    corners = np.asarray(route, float)
    return RigPath(np.column_stack([corners, np.full(len(corners), RIG_MOTION.imu_height)]), speed, sway, ramp_up)


def block_drive(seed: int) -> Drive:
    """Returns a drive once round a block, then down the first street again, a little to the side."""
    block = [(0, 0), (70, 0), (70, 45), (0, 45), (0, 0)]
    route = [(10, 0), *block[1:4], (0, 1.5), (62, 1.5)]
    return Drive(streets(block, seed), along(route, speed=7.0), seed)
