"""Fixes without an altitude."""

import json

import numpy as np
import pytest
from support.records import keyframe
from support.slam import optimise

from loopline_graph.gnss import GnssMeasurement, fit_to_earth
from loopline_shared.config.settings import Settings
from loopline_shared.geometry.geodesy import to_geodetic, to_local
from loopline_shared.geometry.se3 import UP, make_pose, rotation_exp
from loopline_shared.geometry.time import SECOND
from loopline_shared.geometry.trajectory import Trajectory
from loopline_shared.messages import Fix, Georeference, LoopSearch
from loopline_shared.messages.wire import from_record, to_record
from loopline_shared.text.trajectories import to_csv, to_geojson

HOME = Georeference(latitude=47.37, longitude=8.54, altitude=430.0)
HILL = np.array([make_pose(None, (3 * index, 10 * np.sin(index / 10), 0.2 * index)) for index in range(80)])
ON_EARTH = make_pose(rotation_exp(UP * 2.5)) @ HILL


def drive_up_the_hill(has_altitude, sigma=0.1):
    keyframes = []
    for index, pose in enumerate(HILL):
        longitude, latitude, altitude = to_geodetic(HOME, ON_EARTH[index, :3, 3])
        altitude, vertical = (altitude, 0.2) if has_altitude(index) else (0.0, 1000.0)
        place = {"latitude": latitude, "longitude": longitude, "altitude": altitude}
        fix = Fix(stamp=(index + 1) * SECOND, sigma=[sigma, sigma, vertical], **place)
        keyframes.append(keyframe(index, pose, up=UP, fixes=[fix]))
    searches = [LoopSearch(**each.ids, node=node, loops=[], refusals=[]) for node, each in enumerate(keyframes)]
    return optimise(keyframes, searches, Settings().changed({"graph.refine": False}))


@pytest.mark.parametrize(
    "has_altitude",
    [lambda index: index > 50, lambda index: index < 3, lambda index: index % 2, lambda index: index % 5 == 4],
    ids=["late", "early", "every other", "few"],
)
def test_the_fixes_that_have_an_altitude_give_the_height(has_altitude):
    optimizer, placement = drive_up_the_hill(has_altitude)
    assert np.allclose(to_local(HOME, **placement.georeference.model_dump()), 0, atol=0.03)
    assert np.allclose(placement.poses[:, :3, 3], ON_EARTH[:, :3, 3], atol=0.03)
    assert (optimizer.graph.head.gnss.outliers, optimizer.warnings) == (0, [])


def test_horizontal_fixes_place_the_map_and_claim_no_altitude():
    optimizer, placement = drive_up_the_hill(lambda index: False)
    assert np.allclose(placement.poses[:, :2, 3], ON_EARTH[:, :2, 3], atol=0.03)
    assert np.allclose(placement.poses[:, 2, 3], HILL[:, 2, 3], atol=0.1)  # over 16 m of climb
    earth = from_record(to_record(placement.georeference), Georeference)
    assert earth.model_dump() == pytest.approx({"latitude": 47.37, "longitude": 8.54, "altitude": None}, abs=1e-6)
    assert "no altitude" in optimizer.warnings[0]
    trajectory = Trajectory(np.arange(80), placement.poses)
    assert to_csv(trajectory, earth).splitlines()[1].endswith(",")
    assert len(json.loads(to_geojson(trajectory, earth))["features"][0]["geometry"]["coordinates"][0]) == 2


def test_fixes_that_are_too_uncertain_are_counted():
    assert drive_up_the_hill(lambda index: True, sigma=50)[0].warnings[0].endswith(": 80")


def test_the_first_fit_takes_its_height_from_the_fixes_that_have_one():
    places, sigmas = ON_EARTH[:, :3, 3] * [1, 1, 0], np.tile([0.1, 0.1, 1e6], (80, 1))
    places[-1, 2], sigmas[-1, 2] = 430 + HILL[-1, 2, 3], 0.2
    measurements = [GnssMeasurement(node, places[node], np.zeros(3), sigmas[node]) for node in range(80)]
    enu_from_map, inliers = fit_to_earth(measurements, HILL)
    assert (enu_from_map[2, 3], inliers.all()) == (pytest.approx(430), True)
