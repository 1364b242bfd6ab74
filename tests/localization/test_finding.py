"""Finding the robot in a map, and refusing to where that cannot be known."""

from dataclasses import replace

import numpy as np
import pytest
from support import scenes
from support.localizing import Ride, prior_map
from support.posed import posed_keyframes

from loopline.simulator.drives import along
from loopline.simulator.rig_path import RigPath
from loopline.simulator.world import World
from loopline_odometry.localization.localizer import MapLocalizer
from loopline_odometry.localization.prior_map import PriorMap
from loopline_shared.geometry.geodesy import to_geodetic
from loopline_shared.geometry.se3 import UP, make_pose, rotation_exp
from loopline_shared.messages import Fix, Georeference, InitialPose

EARTH = Georeference(latitude=47.0, longitude=8.0, altitude=400.0)


def twin_rooms(wardrobe=False):
    """The same furnished room twice, 100 m apart. The way is in the second."""
    second = scenes.room()
    second.world = World([row + east * np.eye(len(row))[0] for row in second.world.at(0.0) for east in (0, 100)])
    if wardrobe:
        second.world.box((115.5, 0, 1.2), (1, 2.4, 2.4), 0.3)
    way = np.array([(2, -2, 0.4), (12, -2, 0.4), (12, 2, 0.4), (3, 2, 0.4)])
    return [replace(second, path=RigPath(way + np.array([east, 0, 0]), 1.5, 0.005)) for east in (0, 100)]


def map_of(drives, folder):
    keyframes = [each for drive in drives for each in posed_keyframes(drive, range(0, drive.scan_count(), 8), 0.15)]
    return prior_map(
        [each.model_copy(update={"index": at}) for at, each in enumerate(keyframes)], folder, georeference=EARTH
    )


@pytest.fixture(scope="module")
def twins(tmp_path_factory):
    drives = twin_rooms()
    return map_of(drives, tmp_path_factory.mktemp("twins")), Ride(drives[1], range(20, 40), cell=0.15)


def fix_at(position):
    longitude, latitude, altitude = to_geodetic(EARTH, np.array(position, float))
    return Fix(stamp=0, latitude=latitude, longitude=longitude, altitude=altitude, sigma=np.array([2, 2, 4.0]))


def test_two_places_that_look_alike_are_both_kept_and_neither_is_claimed(twins):
    prior, ride = twins
    said = ride.through(MapLocalizer(prior))
    assert np.isnan(ride.errors(said)).all()
    assert said[-1].hypotheses == 2 and said[-1].match_age is None


@pytest.mark.parametrize("source", ["hint", "given", "parked", "fix"])
def test_each_prior_settles_a_tie(twins, source):
    prior, ride = twins
    localizer = MapLocalizer(prior, (108, 3) if source == "hint" else None)
    if source == "given":  # as from RViz, which knows no height
        roughly = make_pose(
            rotation_exp(0.3 * UP) @ ride.truth[0][:3, :3], ride.truth[0][:3, 3] * [1, 1, 0] + [1, -1, 0]
        )
        localizer.set_pose(InitialPose(map_from_lidar=roughly))
    elif source == "parked":
        localizer.pose_priors.start_at(ride.truth[0])
    elif source == "fix":
        localizer.pose_priors.add_fix(fix_at((101, 5, 0)))
    assert ride.errors(ride.through(localizer))[10:].max() < 0.03


def test_a_last_pose_from_which_the_robot_was_moved_settles_nothing(twins):
    prior, ride = twins
    localizer = MapLocalizer(prior)
    localizer.pose_priors.start_at(make_pose(None, (-99, 0, 0)) @ ride.truth[0])
    assert np.isnan(ride.errors(ride.through(localizer))).all()


def test_one_wardrobe_tells_two_rooms_apart(tmp_path):
    drives = twin_rooms(wardrobe=True)
    prior = map_of(drives, tmp_path)
    for drive in drives:
        ride = Ride(drive, range(20, 40), cell=0.15)
        errors = ride.errors(ride.through(MapLocalizer(prior)))
        assert np.nanmax(errors) < 0.03 and errors[-1] < 0.03


def test_the_better_of_two_like_rooms_is_not_claimed_in_a_third(tmp_path):
    prior, third = map_of(twin_rooms(wardrobe=True), tmp_path), twin_rooms(wardrobe=True)[1]
    for y in (-5, 5):
        third.world.box((108, y, 2.6), (14, 0.7, 0.8), 0.3)  # ducts that neither mapped room has
    ride = Ride(third, range(20, 40), cell=0.15)
    said = ride.through(MapLocalizer(prior))
    assert np.isnan(ride.errors(said)).all() and max(each.hypotheses for each in said) >= 1


def test_a_corridor_that_repeats_itself_is_never_claimed(tmp_path):
    drive = replace(scenes.doors(120), columns=300)
    prior = prior_map(posed_keyframes(drive, range(20, 590, 12), 0.2), tmp_path)
    ride = Ride(drive, range(300, 325), cell=0.2)
    assert np.isnan(ride.errors(ride.through(MapLocalizer(prior)))).all()
    localizer = MapLocalizer(prior)
    localizer.set_pose(InitialPose(map_from_lidar=make_pose(None, (0.4, 0, 0)) @ ride.truth[0], position_sigma=0.4))
    assert ride.errors(ride.through(localizer))[-1] < 0.05


@pytest.fixture(scope="module")
def lap_map(tmp_path_factory):
    return prior_map(
        posed_keyframes(scenes.lap(), range(0, 180, 2)), tmp_path_factory.mktemp("lap"), georeference=EARTH
    )


def test_it_is_found_backwards_in_another_lane_with_another_sensor_mounted_higher(lap_map):
    drive = scenes.lap(route=((43, 28), (43, 4)), beams=16, imu_from_lidar=make_pose(None, (0, 0, 1.4)))
    ride = Ride(drive, range(12))
    assert ride.errors(ride.through(MapLocalizer(lap_map)))[6:].max() < 0.05


def test_a_wrong_given_pose_does_not_keep_it_from_the_right_one(lap_map):
    ride, localizer = Ride(scenes.lap(), range(40, 55)), MapLocalizer(lap_map)
    localizer.set_pose(InitialPose(map_from_lidar=make_pose(None, (0, 30, 0))))
    errors = ride.errors(ride.through(localizer))
    assert np.nanmax(errors) < 0.05 and errors[-1] < 0.05


def test_a_fix_in_another_town_refuses_a_place_that_fits(lap_map):
    ride, localizer = Ride(scenes.lap(), range(40, 55)), MapLocalizer(lap_map)
    localizer.pose_priors.add_fix(fix_at((5000, 0, 0)))
    assert np.isnan(ride.errors(ride.through(localizer))).all()


def test_another_world_is_never_claimed(lap_map):
    ride = Ride(scenes.lap(seed=5), range(0, 120, 2))
    assert np.isnan(ride.errors(ride.through(MapLocalizer(lap_map)))).all()


def test_the_right_storey_is_found_or_none(tmp_path):
    drive = scenes.two_floors()
    prior = prior_map(posed_keyframes(drive, range(0, drive.scan_count(), 4), 0.3), tmp_path)
    for first in (30, drive.scan_count() - 50):
        ride = Ride(drive, range(first, first + 20), cell=0.3)
        assert not (ride.errors(ride.through(MapLocalizer(PriorMap(prior.tiles)))) > 0.1).any()
        localizer = MapLocalizer(prior)
        localizer.pose_priors.start_at(ride.truth[0])
        assert ride.errors(ride.through(localizer))[-1] < 0.05


def test_a_2d_scanner_is_found_in_its_own_map(tmp_path):
    drive = scenes.room(beams=1, elevations=(0, 0), columns=900, sway=0.0)

    def flat(_, points, intensity):
        return points * [1, 1, 0], intensity

    prior = prior_map(posed_keyframes(drive, range(20, 170, 8), 0.03, flat), tmp_path)
    ride = Ride(drive, range(60, 90), drift=0.02, cell=0.03, spoil=flat)
    assert ride.errors(ride.through(MapLocalizer(prior)))[15:].max() < 0.1


def test_a_survey_from_100_m_is_found(tmp_path):
    world = scenes.lap().world
    for x, y, side in np.random.default_rng(0).uniform((-80, -80, 8), (160, 110, 25), (40, 3)):
        world.box((x, y, side / 2), (side, 0.7 * side, side), 0.4, x)
    drive = replace(scenes.lap(), world=world, path=along([(0, 15), (80, 15)], 8.0), beams=64, elevations=(-89, -45))
    drive.imu_from_lidar = make_pose(None, (0, 0, 70))
    prior = prior_map(posed_keyframes(drive, range(0, 100, 2), 1.0), tmp_path)
    ride = Ride(drive, range(41, 61), cell=1.0)
    assert ride.errors(ride.through(MapLocalizer(prior)))[-1] < 0.2
