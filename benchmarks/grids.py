"""The occupancy grid: its scores on the warehouse and on real drives, the smallest hazards it shows, and its cost."""

import resource
import subprocess
import sys
import time

import numpy as np
from harness import DATA, KITTI, course, ground, recording, run, run_parts, scratch, table
from support.buildings import ACROSS, block, hall, map_points_of, mapped, ramp, room
from support.records import keyframe

from loopline.simulator.world import World
from loopline_maps.exports.formats import write_export
from loopline_maps.occupancy import OCCUPIED
from loopline_maps.occupancy.cells import dilated
from loopline_maps.occupancy.grid import Raster, StoreyGrid
from loopline_maps.occupancy.storeys import find_storeys
from loopline_maps.warm_up import warm_up
from loopline_shared.config.settings import OccupancySettings
from loopline_shared.geometry.se3 import make_pose
from loopline_shared.messages.backend import MAP_FRAME

PLACEMENTS = 5  # of each hazard, since where it falls among cells and beams matters


def scored(source, *options):
    with scratch() as folder:
        run(source, folder / "result")
        command = [sys.executable, "-m", "loopline", "export", folder / "result", "-o", folder / "nav.yaml"]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        scores = ground("score_grid.py", folder / "result/trajectory.tum", folder / "nav.yaml", *options)
    zones = scores.pop("must_not_be_free", {}) | scores.pop("should_be_free", {})
    return scores | {f"{name}, % free": 100 * share for name, share in zones.items()}


def warehouse():
    rows = []
    for seed in (1, 2, 3):
        with course("warehouse", seed) as folder:
            rows.append({"seed": seed} | scored(recording(folder), "--warehouse", folder, "--seed", seed))
    table("Warehouse, simulated", rows)


def real():
    sources = {"NCLT": DATA / "nclt/scans", "KITTI 0013": KITTI, "KITTI 00": DATA / "kitti00/scans"}
    table("Real drives", [{"drive": name} | scored(source) for name, source in sources.items()])


def shades_of(world):
    """Returns the grid of a room that was driven `ACROSS`, by x and y in decimetres."""
    map_points = map_points_of(mapped(world, ACROSS))
    grid = StoreyGrid(map_points, find_storeys(map_points, MAP_FRAME)[0], OccupancySettings())
    return grid.draw(Raster(0, 0, 0.1, 480, 480))[::-1].T


def kerb(x, y, height):
    block(world := room(), x - 4, x + 4, y, 32, 0, height)
    return dilated(shades_of(world) == OCCUPIED, 3)[round(10 * x) - 35 : round(10 * x) + 35, round(10 * y)].mean()


def box(x, y, side):
    block(world := room(), x, x + side, y, y + side, 0, 0.15)
    return (shades_of(world)[_within(x, y, side, margin=-0.1)] == OCCUPIED).any()


def hole(x, y, side):
    world = World()
    for sides in ((10, x, 16, 32), (x + side, 38, 16, 32), (x, x + side, 16, y), (x, x + side, y + side, 32)):
        block(world, *sides, -2, 0)
    for wall in ((9.8, 10, 16, 32), (38, 38.2, 16, 32), (10, 38, 15.8, 16), (10, 38, 32, 32.2)):
        block(world, *wall, 0, 4)
    return (shades_of(world)[_within(x, y, side, margin=0)] == OCCUPIED).any()


def slope(x, y, degrees):
    ramp(world := room(), (x, y, 0), 4, 6, degrees, np.pi / 2)
    return (shades_of(world)[_within(x - 1, y + 0.5, 2, margin=0)] == OCCUPIED).mean()


def _within(x, y, side, margin):
    return tuple(slice(round(10 * (low + margin)), round(10 * (low + side - margin))) for low in (x, y))


def hazards():
    places = np.random.default_rng(0).uniform((22, 25.5), (26, 27), (PLACEMENTS, 2))
    cases = (
        ("kerb, m high: % of its length marked", kerb, (0.05, 0.1, 0.12, 0.15)),
        ("box of 0.15 m, m wide: % found", box, (0.2, 0.3, 0.5)),
        ("hole, m wide: % found", hole, (0.4, 0.6, 0.8, 1.2)),
        ("ramp that was not driven, degrees: % occupied", slope, (5, 9, 13, 17, 25)),
    )
    rows = [
        {"hazard": name, "size": size, "%": round(100 * np.mean([measure(*place, size) for place in places]))}
        for name, measure, sizes in cases
        for size in sizes
    ]
    table("Hazards 1.5 to 3 m beside the way, simulated", rows)


def long():
    """20 km of way in rows 60 m apart. Every keyframe has one of a hall's clouds, and all share their memory."""
    clouds, keyframes = hall(), []
    for index in range(13_334):
        row, along = divmod(1.5 * index, 1000)
        pose, seen = make_pose(None, (1000 - along if row % 2 else along, 60 * row, 0.6)), clouds[index % len(clouds)]
        keyframes.append(keyframe(index, pose, points=0, cloud=seen.cloud, ground=seen.ground))
    map_points = map_points_of(keyframes)
    row = {"keyframes": len(keyframes), "points each": clouds[0].cloud.count, "MB before": _peak_megabytes()}
    with scratch() as folder:
        for name in ("first export, CPU s", "again, CPU s"):
            began = time.process_time()
            write_export(map_points, MAP_FRAME, "occupancy.pgm", folder / "grid.pgm", 0.12, 0.1)
            row[name] = round(time.process_time() - began)
        row |= {"image, MB": (folder / "grid.pgm").stat().st_size >> 20, "peak MB": _peak_megabytes()}
    table("A map of 20 km at 0.12 m, simulated", [row])


def _peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 10


if __name__ == "__main__":
    warm_up()
    run_parts(__doc__, long, hazards, warehouse, real)
