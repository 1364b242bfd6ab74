"""Following the robot in a map, and saying so once it no longer knows."""

from dataclasses import replace

import numpy as np
import pytest
from support import scenes
from support.localizing import Ride, prior_map
from support.posed import posed_keyframes

from loopline.simulator.drives import along, streets
from loopline_odometry.localization import prior_map as prior_map_module
from loopline_odometry.localization.localizer import MapLocalizer
from loopline_odometry.localization.prior_map import PriorMap
from loopline_odometry.localization.report import LocalizationReport
from loopline_odometry.uplink.keyframes import KeyframeMaker
from loopline_shared.config.settings import OdometrySettings
from loopline_shared.geometry.se3 import UP, make_pose, rotation_exp
from loopline_shared.messages import FromRun

ROAD = [(0, 0), (330, 0)]


def on_the_road(speed=15.0):
    return replace(scenes.lap(), world=streets(ROAD, 7), path=along(ROAD, speed))


@pytest.fixture(scope="module")
def mapped():
    """The first 90 m."""
    return posed_keyframes(on_the_road(), range(60))


@pytest.fixture(scope="module")
def prior(mapped, tmp_path_factory):
    return prior_map(mapped, tmp_path_factory.mktemp("road"))


@pytest.fixture(scope="module")
def leaving():
    return Ride(on_the_road(), range(10, 200), drift=0.005)


def sigma(said):
    return np.sqrt(said.covariance[3:, 3:].diagonal().max())


def reported(ride, localizer):
    report, keyframes = (
        LocalizationReport(localizer),
        KeyframeMaker(OdometrySettings(), FromRun(map="m", robot="r", run="1"), []),
    )
    return [each for estimate in ride.estimates for each in report.add(estimate, keyframes)], report.end_run()


def test_every_scan_takes_out_odometrys_drift(prior):
    ride = Ride(on_the_road(), range(5, 55), drift=0.02)
    said = ride.through(MapLocalizer(prior))
    assert ride.errors(said)[5:].max() < 0.03
    assert all(each.match_age == each.match_distance == 0 for each in said[5:])


def test_scans_that_come_seconds_apart_are_localized(prior):
    ride = Ride(on_the_road(), range(5, 15))
    ride.estimates = [
        each._replace(motion=each.motion._replace(stamp=20 * each.motion.stamp)) for each in ride.estimates
    ]
    assert ride.errors(ride.through(MapLocalizer(prior)))[5:].max() < 0.03


def test_off_the_map_the_sigma_grows_and_then_it_is_not_localized(prior, leaving):
    said = leaving.through(MapLocalizer(prior))
    errors = leaving.errors(said)
    last = np.flatnonzero(~np.isnan(errors))[-1]
    assert 90 < leaving.truth[last][0, 3] < 90 + 130
    assert said[last].match_distance > 20 and sigma(said[last]) > 3 * sigma(said[20])
    assert all(errors[at] < 3 * sigma(said[at]) for at in range(5, last + 1))
    assert said[-1].match_distance > 80 and said[-1].match_age > 5 and said[-1].covariance is None


@pytest.mark.parametrize("sign", ["a new run", "a scan that coasts", "none"])
def test_a_robot_that_is_carried_away_is_found_again(prior, sign):
    before, after = Ride(on_the_road(), range(5, 15)), Ride(on_the_road(2.0), range(350, 400), first_stamp=10**9)
    localizer = MapLocalizer(prior)
    assert before.errors(before.through(localizer))[-1] < 0.05
    unmoved = before.estimates[-1].motion.odom_from_lidar @ np.linalg.inv(after.estimates[0].motion.odom_from_lidar)
    after.estimates = [
        each._replace(motion=each.motion.transformed(unmoved), starts_run=False) for each in after.estimates
    ]
    first = after.estimates[0]
    coasting = first.motion._replace(tracking="coasting" if sign == "a scan that coasts" else "good")
    after.estimates[0] = first._replace(starts_run=sign == "a new run", motion=coasting)
    errors = after.errors(after.through(localizer))
    assert errors[25:].max() < 0.05
    assert not (errors > 0.1).any()


def test_a_robot_that_is_put_in_a_tighter_place_knows_at_once_though_no_beam_contradicts_the_map(prior):
    ride = Ride(
        on_the_road(2.0), range(200, 215), spoil=lambda at, points, more: (points * (0.6 if at > 9 else 1), more)
    )
    errors = ride.errors(ride.through(MapLocalizer(prior)))
    assert errors[9] < 0.05 and np.isnan(errors[10:]).all()


def test_a_lorry_that_hides_the_map_for_a_while_is_bridged(prior):
    def boxed_in(index, points, intensity):
        nearer = 2.5 / np.abs(points[:, :2]).max(axis=1, keepdims=True)
        return points * np.minimum(nearer, 1) if 10 <= index < 20 else points, intensity

    ride = Ride(on_the_road(), range(5, 35), drift=0.005, spoil=boxed_in)
    said = ride.through(MapLocalizer(prior))
    assert ride.errors(said)[5:].max() < 0.15
    assert said[19].match_distance > 10 and said[21].match_distance == 0


def test_a_map_that_has_moved_is_followed_without_a_jump(prior, mapped, tmp_path):
    moved = make_pose(None, (0.1, 0.2, 0))
    newer = prior_map(
        [each.model_copy(update={"odom_from_lidar": moved @ each.odom_from_lidar}) for each in mapped], tmp_path
    )
    ride, localizer = Ride(on_the_road(2.0), range(100, 180)), MapLocalizer(prior)
    said = ride.through(localizer, slice(10))
    localizer.use_map(newer)
    said += ride.through(localizer, slice(10, None))
    ride.truth = [moved @ each for each in ride.truth]
    errors = ride.errors(said)
    assert errors[9] > 0.2 and errors[-1] < 0.02
    assert np.abs(np.diff(errors[9:])).max() < 0.012
    assert all(errors[at] < 3 * sigma(said[at]) for at in range(10, 80))


def test_a_map_whose_frame_has_turned_is_followed_at_once(prior, mapped, tmp_path):
    turned = make_pose(rotation_exp(1.0 * UP), (0, 0, 0))
    newer = prior_map(
        [each.model_copy(update={"odom_from_lidar": turned @ each.odom_from_lidar}) for each in mapped], tmp_path
    )
    ride, localizer = Ride(on_the_road(), range(20, 35)), MapLocalizer(prior)
    ride.through(localizer, slice(10))
    localizer.use_map(newer)
    ride.truth = [turned @ each for each in ride.truth]
    assert ride.errors(ride.through(localizer, slice(10, None)), slice(10, None)).max() < 0.03


def test_tiles_that_were_dropped_from_memory_are_loaded_again(prior, monkeypatch):
    monkeypatch.setattr(prior_map_module, "PRIOR_MAP", replace(prior_map_module.PRIOR_MAP, capacity=1 << 12))
    small, points = PriorMap(prior.tiles), np.random.default_rng(0).uniform((-20, -20, 0), (20, 20, 1), (500, 3))
    for east in (0, 140, 0, 70):
        sensor = np.array([east, 0.0, 1])
        ours, theirs = (each.are_occupied(sensor, points + sensor * [1, 0, 0], 4) for each in (small, prior))
        assert theirs.sum() > 10 and (ours != theirs).mean() < 0.01


def test_only_a_changed_place_uploads_a_cloud_and_only_once(prior):
    unchanged, problems = reported(Ride(on_the_road(), range(5, 55)), MapLocalizer(prior))
    assert len(unchanged) > 20 and not any(each.cloud for each in unchanged) and problems == []
    drive = on_the_road()
    for side in (-1, 1):
        drive.world.box((60, 5 * side, 2), (24, 1, 4), 0.5)
    ride, localizer = Ride(drive, range(5, 55)), MapLocalizer(prior)
    clouds = [each for each in reported(ride, localizer)[0] if each.cloud]
    assert clouds and all(each.placement.change > 0.3 for each in clouds)
    assert all(35 < (each.placement.map_from_odom @ each.odom_from_lidar)[0, 3] < 85 for each in clouds)
    assert not any(each.cloud for each in reported(ride, localizer)[0])


def test_leaving_the_map_uploads_the_new_ground_and_is_a_problem_of_the_run(prior, leaving):
    keyframes, (problem,) = reported(leaving, MapLocalizer(prior))
    lost = [each for each in keyframes if each.stamp >= problem.start]
    assert problem.code == "not_localized" and problem.end == leaving.estimates[-1].motion.stamp
    assert not any(each.placement.is_localized for each in lost) and sum(bool(each.cloud) for each in lost) > 10
