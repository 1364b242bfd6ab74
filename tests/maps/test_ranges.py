"""The server's ranges follow the sensor."""

import io
from dataclasses import replace
from functools import cache
from unittest import mock

import numpy as np
import pytest
from PIL import Image
from support import scenes
from support.posed import posed_keyframes
from support.slam import Records, drifted, keyframes_of, loop_errors, search_all

from loopline.results.report.run_report import Overview
from loopline.simulator import drive as simulated
from loopline.simulator.rig_path import RigPath
from loopline.simulator.world import World
from loopline_graph.solving.refinement import refine
from loopline_maps.exports.assembly import map_blocks
from loopline_maps.exports.formats import write_export
from loopline_maps.labelling.labeller import Labeller
from loopline_maps.map_points import MapPoints
from loopline_maps.occupancy import FREE, OCCUPIED
from loopline_maps.tiles.maker import TileMaker
from loopline_shared.config.settings import Settings
from loopline_shared.geometry.se3 import make_pose
from loopline_shared.messages import TileRequest
from loopline_shared.messages.backend import HEIGHT_STEP, MAP_FRAME, MOVING
from loopline_shared.pointcloud.reach import reach_of
from loopline_shared.store.keyframe_log import KeyframeLog
from loopline_shared.store.map_view import MapView

HEIGHTS = [100, 250]


@pytest.fixture(autouse=True)
def long_range():
    with mock.patch.object(simulated, "SENSORS", replace(simulated.SENSORS, max_range=400.0)):
        yield


def survey(height):
    """Out and back over a village, with a scanner that sees to 35 degrees from straight down. It starts at z = 0."""
    rng, world = np.random.default_rng(0), World()
    world.box((0, 0, -height - 0.5), (5000, 5000, 1), 0.2)
    for x, y in rng.uniform(-200, 240, (260, 2)):
        size = rng.uniform((7, 7, 4), (14, 14, 11))
        world.box((x, y, size[2] / 2 - height), size, rng.uniform(0.2, 0.7), rng.uniform(0, 3))
    path = RigPath([(0, 0, 0), (45, 0, 0), (45, 4, 0), (-15, 4, 0)], 10.0)
    return simulated.Drive(world, path, 1, np.eye(4), beams=50, columns=160, elevations=(-88, -55))


@cache
def flown(height):
    return posed_keyframes(survey(height), range(0, 88, 3), cell=1.0)


def map_points_of(keyframes):
    view = MapView(records := Records(keyframes)).refresh()
    list(Labeller(view.log, records).work(to_the_end=list(view.log.runs)))
    return MapPoints(view, remove_moving=True)


def test_odometry_tells_each_keyframes_reach():
    settings = Settings().changed({"odometry.max_range": 300})
    for drive, low, high in ((survey(100), 200, 300), (replace(scenes.street(), columns=200), 60, 60)):
        assert low <= keyframes_of(drive, list(drive.messages(0.3)), settings=settings)[0].reach <= high


def test_a_mast_beside_a_drone_does_not_hide_the_ground():
    ground = flown(100)[0].cloud.unpack().points
    assert reach_of(np.vstack([ground, ground[::4] / 10])) > np.linalg.norm(ground, axis=1).max()


@pytest.mark.parametrize("height", HEIGHTS)
def test_a_drone_gets_a_whole_map_and_an_overview(height):
    map_points = map_points_of(keyframes := flown(height))
    overview = Overview(map_points)
    rows = np.concatenate([overview.draw(block) for block in map_blocks(map_points, MAP_FRAME, 0.01)])
    assert len(rows) > 0.99 * sum(each.cloud.count for each in keyframes)
    assert np.median(overview.heights[np.isfinite(overview.heights)]) == pytest.approx(-2, abs=1)
    assert not np.isfinite(overview.heights[[0, -1]]).any()  # nothing is pressed into the border


@pytest.mark.parametrize("height", HEIGHTS)
def test_tiles_reach_the_edge_of_the_swath(height):
    maker, edge = TileMaker(map_points_of(flown(height))), 0.66 * height
    root = maker.outline(MAP_FRAME)
    assert root.low[1] < -edge < edge < root.high[1]
    size = root.root_size / 2 ** (zoom := root.max_zoom)
    address = {"z": zoom, "x": int((20 - root.root_west) // size), "y": int((root.root_north + edge) // size)}
    assert maker.tile(TileRequest(map="default", frame=MAP_FRAME, format="bin", known_etags=[], **address)).content
    whole = maker.tile(TileRequest(map="default", frame=MAP_FRAME, format="png", known_etags=[], z=0, x=0, y=0)).content
    assert len(Image.open(io.BytesIO(whole)).getcolors(1 << 16)) > 30  # roofs differ from the ground


@pytest.mark.parametrize("height", HEIGHTS)
def test_from_the_air_nothing_moves_and_roofs_are_not_ground(height):
    keyframes = flown(height)
    labels = Labeller(KeyframeLog(keyframes), Records(keyframes)).label(10)
    pose, points = keyframes[10].odom_from_lidar, keyframes[10].cloud.unpack().points
    truth = points @ pose[2, :3] + pose[2, 3] + height
    assert not (labels == MOVING).any()
    assert (np.abs(labels * HEIGHT_STEP - truth) < 0.25)[truth > 3].mean() > 0.9


def test_a_grid_from_the_air_covers_the_swath(tmp_path):
    write_export(map_points_of(flown(100)), MAP_FRAME, "occupancy.pgm", tmp_path / "grid.pgm", 0.5, 0.1)
    shades = np.asarray(Image.open(tmp_path / "grid.pgm"))
    assert np.isin(shades, (FREE, OCCUPIED)).sum() * 0.5**2 > 0.85 * (np.pi * 70**2 + 45 * 140)
    assert (shades == FREE).sum() > 3 * (shades == OCCUPIED).sum() > 0


@pytest.mark.parametrize(("height", "radius"), [(100, 8), (100, 0), (250, 8)])
def test_a_drone_closes_loops(height, radius):
    """With no radius, by appearance. From 250 m this scanner sees too few walls for that: it relies on odometry."""
    keyframes = flown(height)
    searches = search_all(keyframes, Settings().changed({"loops.search_radius": radius}))
    errors = loop_errors(searches, np.array([each.odom_from_lidar for each in keyframes]))
    assert len(errors) >= 3
    assert (errors < [0.4, np.radians(0.3)]).all()


def test_refinement_uses_the_ground_far_below():
    keyframes = flown(100)
    rising = np.array([each.odom_from_lidar for each in drifted(keyframes, make_pose(None, (0, 0, 0.002)))])
    refined = refine(
        KeyframeLog(keyframes),
        rising,
        list(range(len(keyframes))),
        Records(keyframes).clouds,
        np.zeros(len(keyframes), bool),
    )
    assert abs(refined[-1, 2, 3]) < rising[-1, 2, 3] / 2
