"""Odometry with wheels, in a simulated tunnel without paint."""

from dataclasses import replace

import numpy as np
import pytest
from support import scenes
from support.slam import Track, scans_of, with_imu
from support.wheels import Encoder, building, locked, spin

import loopline
from loopline.simulator.drive import EPOCH
from loopline.simulator.drives import along
from loopline_odometry.filter import tracker
from loopline_shared.messages import Imu, Rig, Scan, Wheels

pytestmark = pytest.mark.slow

POINTS = 2000
SLIPPING = Encoder(scale=1.06, faults=(spin(13, 1), locked(15.5, 1), building(18, 3)))


def tunnel(start, end, **path):
    drive = replace(scenes.tunnel(paint=False), path=along([(start, 0), (end, 0)], 8.0, 0.005, **path))
    return replace(drive, beams=16, columns=360)


@pytest.fixture(scope="module")
def drive():
    return tunnel(0, 190)


@pytest.fixture(scope="module")
def messages(drive):
    """The accelerometer's bias shifts once the end wall is out of sight, so the IMU alone drifts."""

    def shifted(stamps, rows):
        rows[:, 0] += 0.03 * (stamps - EPOCH > 7e9)
        return stamps, rows

    return list(with_imu(drive.messages(), shifted))


@pytest.fixture(scope="module")
def unaided(drive, messages):
    return Track(drive, messages, points=POINTS)


@pytest.fixture(scope="module")
def aided(drive, messages):
    return Track(drive, SLIPPING.among(drive, messages), points=POINTS)


def errors(track):
    """In the distance from the start."""
    ours, true = (np.linalg.norm(each[:, :3, 3] - each[0, :3, 3], axis=1) for each in (track.poses, track.truth))
    return np.abs(ours - true)


def sigma(motion):
    return np.sqrt(motion.covariance[3:, 3:].trace())


def test_wheels_that_slip_hold_the_distance(aided, unaided):
    assert errors(aided).max() < 0.008 * 175  # metres driven
    assert errors(unaided).max() > 2 * errors(aided).max()
    assert set(aided.odometry.warnings) == {"wheel slip"}
    assert not aided.problems
    assert "degenerate" in unaided.problems


def test_the_sigma_covers_the_error_and_the_drift_of_the_scale(aided):
    assert max(errors(aided)[-1] / 3, 0.4) < sigma(aided.motions[-1]) < 1.5


def test_poses_are_the_same_while_the_lidar_is_enough(aided, unaided):
    constrained = aided.tracking.index("degenerate")
    assert constrained > 30
    assert np.array_equal(aided.poses[:constrained], unaided.poses[:constrained])


def test_the_end_of_a_slip_too_slow_to_see_is_not_taken_for_another(drive):
    track = Track(drive, Encoder(faults=(building(7, 12, 0.04),)).among(drive, list(drive.messages())), points=POINTS)
    assert errors(track)[-1] > 1
    assert np.linalg.norm(track.motions[-1].velocity) == pytest.approx(8, abs=0.1)
    assert errors(track)[-1] < 2 * sigma(track.motions[-1])


def test_hindsight_keeps_the_readings_when_it_tracks_again(drive, messages):
    in_degrees = with_imu(messages, lambda stamps, rows: (stamps, rows * np.repeat([1, 180 / np.pi], 3)))
    readings = Encoder().read(drive, EPOCH, EPOCH + 13 * 10**9)  # all before the second attempt
    track = Track(drive, [*readings, *list(in_degrees)[:260]], hindsight=True, points=POINTS)
    assert "gyro unit" in track.odometry.warnings
    assert errors(track).max() < 0.5
    assert "degenerate" not in track.problems


def test_without_an_imu_the_wheels_hold_the_distance_but_the_verdict_doubts_it(drive, messages):
    readings = Encoder(faults=(locked(12, 1),)).among(drive, scans_of(messages)[:160])
    track = Track(drive, readings, Rig(), points=POINTS)
    assert errors(track).max() < 0.5
    assert "degenerate" in track.problems


def test_the_fit_outlasts_a_lost_run(drive, messages):
    """Every scan is of another place until the run is lost, so the next begins in the bare tunnel."""
    rng = np.random.default_rng(1)

    def scrambled(message):
        is_lost = isinstance(message, Scan) and 9 < (message.stamp - EPOCH) / 1e9 < 10.05
        return message.model_copy(update={"points": rng.uniform(-9, 9, message.points.shape)}) if is_lost else message

    readings = Encoder(scale=1.1).among(drive, [scrambled(scan) for scan in scans_of(messages)[:160]])
    track = Track(drive, readings, Rig(), points=POINTS)
    assert track.runs > 1
    assert np.linalg.norm(track.motions[-1].velocity) == pytest.approx(8, abs=0.1)


@pytest.fixture(scope="module")
def inside():
    drive = tunnel(200, 290)
    return drive, Encoder(scale=1.05).among(drive, list(drive.messages(6)))


@pytest.mark.parametrize("estimator", ["robot-centred", "window"])
def test_the_papers_estimators_take_wheels(inside, estimator):
    drive, messages = inside
    track = Track(drive, messages[: len(messages) // 2], points=POINTS, estimator=estimator)
    assert np.linalg.norm(track.poses[-1, :3, 3] - track.poses[-11, :3, 3]) == pytest.approx(8 * 1.05, abs=0.2)


def test_recovery_does_not_stop_a_rig_that_the_wheels_move(inside, monkeypatch):
    def at_rest(first, before, earlier, seconds, good_enough, attempt):
        return attempt(before._replace(state=before.state._replace(velocity=np.zeros(3))))

    drive, messages = inside
    monkeypatch.setattr(tracker, "recover", at_rest)
    monkeypatch.setattr(tracker.Tracker, "_needs_recovery", lambda self, *_: self.stamp > EPOCH + 2e9)
    track = Track(drive, messages[: len(messages) // 2], points=POINTS)
    assert np.linalg.norm(track.motions[-1].velocity) == pytest.approx(8 * 1.05, abs=0.2)


def test_a_start_inside_takes_the_readings_as_they_are_and_says_so(inside):
    drive, messages = inside
    odometry, poses = loopline.Odometry(drive.imu_from_lidar, {"odometry.points": POINTS}), []
    for each in messages:
        if isinstance(each, Imu):
            odometry.add_imu(each.stamps / 1e9, each.acceleration, each.angular_velocity)
        elif isinstance(each, Wheels):
            odometry.add_wheels(each.stamp / 1e9, each.speed)
        else:
            poses += odometry.add_scan(each.stamp / 1e9, each.points, each.offsets)
    assert poses[-1].velocity[0] == pytest.approx(8 * 1.05, abs=0.15)
    assert abs(poses[-1].matrix[0, 3] - 8 * 5.9) < 2 * sigma(poses[-1])
    assert "before the wheels could be compared" in " ".join(odometry.warnings)
    assert "IMU's x axis" in " ".join(odometry.warnings)
