"""Simulated drives that put one thing to the test."""

from copy import deepcopy
from dataclasses import replace

import numpy as np

from loopline.simulator.drive import Drive
from loopline.simulator.drives import along, streets
from loopline.simulator.rig_path import RigPath
from loopline.simulator.world import World


def street(seed=1, speed=6.0, sway=0.02, ramp_up=0.0, length=70, **rig):
    route = [(0, 0), (length, 0), (length + 30, 25)]
    return Drive(streets(route, seed), along(route, speed, sway, ramp_up), seed, **rig)


def lap(seed=2, route=((8, 0), (40, 0), (40, 32), (0, 32), (0, 1), (38, 1)), **rig):
    return Drive(
        streets([(0, 0), (40, 0), (40, 32), (0, 32), (0, 0)], seed), along(route, 8.0), seed, columns=400, **rig
    )


def there_and_back(seed=3, **rig):
    """The way back is 5 m to the side."""
    route = [(0, -2.5), (70, -2.5), (78, 0), (70, 2.5), (0, 2.5)]
    return Drive(streets([(0, 0), (80, 0)], seed), along(route, 6.0), seed, **rig)


def tunnel(seed=1, paint=True, length=1000):
    """Closed just behind the start; from 80 m on, nothing but paint marks the distance."""
    rng, world = np.random.default_rng(seed), World()
    for centre, size in (((0, 0, -0.5), (2 * length, 9, 1)), ((0, 0, 5), (2 * length, 9, 1)), ((-6, 0, 2), (1, 9, 6))):
        world.box(centre, size, 0.25)
    for side in (-1, 1):
        world.box((0, 4.5 * side, 2), (2 * length, 1, 6), 0.25)
        for x in rng.uniform(0, 150, 45 if paint else 0):
            world.box((x, 4 * side, rng.uniform(0.5, 3)), (rng.uniform(0.5, 2), 0.002, 1), rng.choice([0.04, 0.8]))
    return Drive(world, along([(0, 0), (130, 0)], 5.0, 0.005), seed, elevations=(-20, 20))


def doors(length=60):
    """A corridor that repeats itself every 3 m."""
    world = World()
    for centre, size in (((0, 0, -0.5), (900, 4, 1)), ((0, 0, 3.3), (900, 4, 1))):
        world.box(centre, size, 0.3)
    for side in (-1, 1):
        world.box((0, 1.7 * side, 1.4), (900, 1, 4), 0.4)
        for x in np.arange(-60, length + 60, 3.0):
            world.box((x, 1.2 * side, 1.4), (0.4, 0.5, 2.8), 0.4)
    return Drive(world, along([(0, 0), (length, 0)], 2.0, 0.005, ramp_up=2.0), 1)


def two_floors():
    """Two storeys with the same plan, and a ramp outside that leads from one to the other."""
    rng, world, rise = np.random.default_rng(4), World(), 3.2
    furniture = [(rng.uniform(-8, 48), side * rng.uniform(4, 7), rng.uniform(0.6, 2.5)) for side in (-1, 1) * 14]
    world.box((0, 0, -0.5), (400, 400, 1), 0.2)
    for floor in (0, rise):
        world.box((20, 0, floor + rise - 0.15), (50, 18, 0.3), 0.3)
        for side in (-1, 1):
            world.box((20, 9 * side, floor + rise / 2), (50, 0.3, rise), 0.5)
        for x, y, size in furniture:
            world.box((x, y, floor + 1.45), (size, 0.8, 2.9), 0.4)
    world.box((25, 16, rise / 2 - 0.15), (np.hypot(40, rise), 7, 0.3), 0.25, pitch=np.arctan2(rise, 40))
    world.box((-10, 6, rise - 0.15), (10, 30, 0.3), 0.25)
    world.box((0, 16, rise - 0.15), (10, 7, 0.3), 0.25)
    for x, y in [*((x, 23) for x in range(-15, 60, 9)), *((x, y) for x in (-19, 61) for y in range(-6, 20, 8))]:
        world.box((x + rng.uniform(-2, 2), y, 4), (3, 2, 8), 0.5, rng.uniform(0, 1))
    way = [
        (2, 0, 0),
        (52, 0, 0),
        (52, 16, 0),
        (45, 16, 0),
        (5, 16, rise),
        (-10, 16, rise),
        (-10, 0, rise),
        (45, 0, rise),
    ]
    return Drive(world, RigPath(np.array(way) + np.array([0, 0, 1.0]), 5.0), 4, columns=400)


def room(seed=1, **rig):
    """Furnished, and 16 by 10 m; the rig starts at rest and turns twice."""
    rng, world = np.random.default_rng(seed), World()
    for centre, size in (
        *(((8, 0, height), (18, 12, 1)) for height in (-0.5, 3.5)),
        *(((x, 0, 1.5), (1, 12, 4)) for x in (-0.5, 16.5)),
        *(((8, y, 1.5), (18, 1, 4)) for y in (-5.5, 5.5)),
    ):
        world.box(centre, size, 0.4)
    for x in np.arange(1.5, 16, 2.5):
        for y in (-4.2, 4.2):
            world.box((x, y, 1), rng.uniform((0.6, 0.5, 1.6), (1.5, 1, 2.4)), 0.3, rng.normal(0, 0.3))
    way = RigPath(np.array([(2, -2, 0.4), (12, -2, 0.4), (12, 2, 0.4), (3, 2, 0.4)]), 1.5, rig.pop("sway", 0.005), 2.0)
    return Drive(world, way, seed, **rig)


def queue(beams, creep):
    """A rig that all but stands on an open road, among lorries that creep off after five seconds at `creep` m/s2."""
    world = streets([(60, 0), (75, 0)], 1)
    for x, y in ((-45, -16), (-32, 14), (34, 22)):
        world.box((x, y, 4), (8, 10, 8), 0.4, 0.2)
    drive = Drive(world, along([(0, 0), (0.3, 0)], 0.02, sway=0.0), 1, beams=beams, elevations=(-20, 10))

    def among_lorries(index):
        now, crept = deepcopy(world), creep / 2 * max(index / 10 - 5, 0) ** 2
        for x, y in ((-2, 3.3), (-4, -3.3), (9, 0), (13, 3.3)):
            now.box((x + crept, y, 2.2), (12 if y else 6, 2.5, 3.6), 0.5)
        return replace(drive, world=now).sweep(index)

    drive.sweep = among_lorries
    return drive


def with_traffic(drive, lane=3.2):
    for start in range(30, 260, 28):
        drive.world.box((start, lane, 1.1), (5, 1.9, 1.8), 0.5, velocity=(-9, 0, 0))
    return drive


def poles_on_open_ground():
    """Fourteen poles of 12 cm along 90 m, and nothing else."""
    world = World()
    world.box((0, 0, -0.5), (1e3, 1e3, 1), 0.2)
    for place in np.random.default_rng(0).uniform((-15, 2.5), (75, 14), (14, 2)) * ([(1, 1), (1, -1)] * 7):
        world.box((*place, 3), (0.12, 0.12, 6), 0.2)
    return Drive(world, along([(0, 0), (60, 0)], 4.0, sway=0.005), 1, beams=16, columns=1800, elevations=(-15, 15))
