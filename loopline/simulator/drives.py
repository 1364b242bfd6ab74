"""Ready-made drives."""

import itertools

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import cKDTree

from loopline.simulator.drive import Drive
from loopline.simulator.path import Path
from loopline.simulator.world import World
from loopline_shared.arrays import Array

_IMU_HEIGHT = 1.2


def streets(route: ArrayLike, seed: int) -> World:
    """Flat ground, with houses, trees, poles and parked cars on both sides of a route of x and y."""
    rng, world, corners = np.random.default_rng(seed), World(), np.asarray(route, float)
    world.box((0, 0, -0.5), (1e5, 1e5, 1), 0.15)
    legs = list(itertools.pairwise(corners))
    road = cKDTree(np.concatenate([np.linspace(a, b, int(np.linalg.norm(b - a)) + 2) for a, b in legs]))
    for (start, end), side in itertools.product(legs, (-1, 1)):
        length = np.linalg.norm(end - start)
        along = (end - start) / length
        aside, yaw = side * np.array([-along[1], along[0]]), np.arctan2(along[1], along[0])
        for distance in np.arange(-15, length + 15, 13):
            size = rng.uniform((6, 6, 4), (11, 10, 15))
            place = start + along * (distance + rng.uniform(-2, 2)) + aside * rng.uniform(13, 20)
            if road.query(place)[0] > 11 and rng.random() < 0.8:
                world.box((*place, size[2] / 2), size, rng.uniform(0.2, 0.7), yaw + rng.normal(0, 0.15))
            place = start + along * (distance + rng.uniform(-6, 6)) + aside * rng.uniform(6.5, 8)
            if road.query(place)[0] > 6:
                _roadside_thing(world, place, yaw, rng)
    return world


def _roadside_thing(world: World, place: Array, yaw: float, rng: np.random.Generator) -> None:
    kind, height = rng.integers(3), rng.uniform(3, 6)
    if kind == 0:
        world.box((*place, 0.75), (4.2, 1.8, 1.5), rng.uniform(0.1, 0.8), yaw + rng.normal(0, 0.05))
        return
    world.box((*place, height / 2), (0.25, 0.25, height), 0.4, rng.uniform(0, 2))
    for _ in range(8 if kind == 2 else 0):
        world.box(np.append(place, height + 0.8) + rng.normal(0, 0.7, 3), (0.9, 0.9, 0.9), 0.25, *rng.uniform(0, 3, 2))


def along(route: ArrayLike, speed: float, sway: float = 0.01, ramp_up: float = 0.0) -> Path:
    corners = np.asarray(route, float)
    return Path(np.column_stack([corners, np.full(len(corners), _IMU_HEIGHT)]), speed, sway, ramp_up)


def block_drive(seed: int) -> Drive:
    """Once round a block, then down the first street again, a little to the side."""
    block = [(0, 0), (70, 0), (70, 45), (0, 45), (0, 0)]
    route = [(10, 0), *block[1:4], (0, 1.5), (62, 1.5)]
    return Drive(streets(block, seed), along(route, speed=7.0), seed)
