"""Places with hazards for a ground robot, mapped by a 16-beam LiDAR 0.6 m above the floor."""

from functools import cache

import numpy as np

from loopline.simulator.drive import Drive
from loopline.simulator.rig_path import RigPath
from loopline.simulator.world import World
from loopline_maps.labelling.labeller import Labeller
from loopline_maps.map_points import MapPoints
from loopline_shared.pointcloud.ground import find_ground
from loopline_shared.store.map_view import MapView
from support.posed import posed_keyframes
from support.slam import Records

SENSOR_HEIGHT = 0.6


def block(world, west, east, south, north, low, high, velocity=(0, 0, 0)):
    corners = np.array([(west, south, low), (east, north, high)], float)
    world.box(corners.mean(axis=0), corners[1] - corners[0], 0.4, velocity=velocity)


def ramp(world, foot, length, width, degrees, yaw=0.0):
    """A thin slab that rises from the middle of its `foot` (x, y, z) over `length` metres of ground."""
    angle = np.radians(degrees)
    middle = np.add(foot, length / 2 * np.array([np.cos(yaw), np.sin(yaw), np.tan(angle)]))
    world.box(middle, (length / np.cos(angle), width, 0.01), 0.4, yaw, -angle)


def mapped(world, way, every=1.4):
    """Keyframes at their true poses, `every` metres along a `way` on the floor."""
    path = RigPath(np.add(way, (0, 0, SENSOR_HEIGHT)), 2.0, sway=0.003)
    drive = Drive(world, path, 1, np.eye(4), beams=16, columns=720, elevations=(-15, 15))
    keyframes = posed_keyframes(drive, range(0, drive.scan_count(), round(5 * every)), cell=0.25)
    return [each.model_copy(update={"ground": find_ground(each.cloud.unpack().points, each.up)}) for each in keyframes]


def map_points_of(keyframes, labelled=False):
    """Without labels nothing counts as moving, so the grid has only its own evidence."""
    view = MapView(records := Records(keyframes)).refresh()
    if labelled:
        list(Labeller(view.log, records).work(to_the_end=list(view.log.runs)))
    return MapPoints(view, remove_moving=True)


HALL = {  # west, east, south and north of each thing, in metres. The way runs along y = 0, from x = 8 to 42.
    "pit": (12, 16, 0.6, 4),
    "pallet": (13, 14.2, -1.5, -0.4),
    "low bar": (18, 19, -4, 4),
    "pavement": (22, 30, 2, 8),
    "pole": (22, 22.06, -0.56, -0.5),
    "steep ramp": (23, 26, -5, -2.5),
    "gentle ramp": (29, 33, -6, -2),
    "car": (33, 37, 2, 3.8),
    "closed room": (10, 16, -8, -5),
}


@cache
def hall():
    world = World()
    west, east, south, north = HALL["pit"]
    for floor in ((2, west, -8, 8), (east, 46, -8, 8), (west, east, -8, south), (west, east, north, 8)):
        block(world, *floor, -1.5, 0)
    block(world, 2, 46, -8, 8, -2, -1.2)
    for wall in ((1.8, 2, -8, 8), (46, 46.2, -8, 8), (2, 46, -8.2, -8), (2, 46, 8, 8.2), HALL["closed room"]):
        block(world, *wall, 0, 4)
    for name, low, high in (
        ("pallet", 0, 0.15),
        ("low bar", 1.2, 1.4),
        ("pavement", 0, 0.12),
        ("pole", 0, 2),
        ("car", 0.22, 1.3),
    ):
        block(world, *HALL[name], low, high)
    ramp(world, (24.5, -2.5, 0), 2.5, 3, 25, -np.pi / 2)
    ramp(world, (31, -2, 0), 4, 4, 7, -np.pi / 2)
    return mapped(world, [(8, 0, 0), (43, 0, 0)])


def room():
    """An empty room with its floor at z = 0, within one block of the grid. `ACROSS` leads through its middle."""
    world = World()
    block(world, 10, 38, 16, 32, -1, 0)
    for wall in ((9.8, 10, 16, 32), (38, 38.2, 16, 32), (10, 38, 15.8, 16), (10, 38, 32, 32.2)):
        block(world, *wall, 0, 4)
    return world


ACROSS = [(13, 24, 0), (38, 24, 0)]


@cache
def car_park():
    """Two decks 3 m apart, and a ramp of 10 % along the north side. A crate stands on each deck."""
    world = World()
    block(world, 0, 46, 0, 16, -0.3, 0)
    block(world, 0, 46, 0, 10, 2.7, 3)
    block(world, 38, 46, 10, 16, 2.7, 3)
    ramp(world, (8, 13, 0), 30, 6, np.degrees(np.arctan(0.1)))
    for wall in ((-0.2, 0, 0, 16), (46, 46.2, 0, 16), (0, 46, -0.2, 0), (0, 46, 16, 16.2)):
        block(world, *wall, 0, 6)
    block(world, 15, 17, 1, 2.5, 0, 1)
    block(world, 25, 27, 1, 2.5, 3, 4)
    way = [(32, 5, 0), (4, 5, 0), (4, 13, 0), (8, 13, 0), (38, 13, 3), (42, 13, 3), (42, 5, 3), (10, 5, 3)]
    return mapped(world, way, every=1.6)
