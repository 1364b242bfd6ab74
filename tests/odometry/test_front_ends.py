"""The robot-centred filter with its mapping stage, and the two-step front end."""

import numpy as np
import pytest
from support import scenes
from support.slam import Track, scans_of

from loopline.simulator.drive import Drive
from loopline.simulator.drives import along
from loopline_odometry.filter import state as s
from loopline_odometry.filter.tracker import Tracker
from loopline_odometry.local_map.planes import PlaneMap
from loopline_odometry.variants.solvers.robot_centred import RecentScans, RobotCentredTracker
from loopline_odometry.variants.solvers.robot_frame import composed
from loopline_shared.geometry.se3 import invert, make_pose, rotation_exp, rotation_log, transform
from loopline_shared.geometry.time import SECOND
from loopline_shared.messages import Rig

CENTRED = {"estimator": "robot-centred", "use_intensity": False, "self_calibrate": False, "keyframe_distance": 1.0}


def test_composition_carries_every_error_into_the_frame_of_the_scan():
    rate, extrinsics = np.array([0.2, -0.1, 0.5]), make_pose(rotation_exp(np.ones(3)), (1, 0.2, 0.5))
    state = s.State(rotation=rotation_exp(np.array([0.3, -0.2, 1])), position=np.ones(3), velocity=[3.0, 1, 0])
    state = state._replace(rate_correction=rate, imu_from_lidar=extrinsics)

    def in_new_frame(error):
        true, late = state.corrected(error), error[s.TIME_OFFSET]
        at_scan = make_pose(true.rotation @ rotation_exp(rate * late), true.position + true.velocity * late)
        new_from_old = extrinsics @ invert(at_scan @ true.imu_from_lidar)
        pose, axes = new_from_old @ make_pose(true.rotation, true.position), new_from_old[:3, :3]
        return np.concatenate([rotation_log(pose[:3, :3]), pose[:3, 3], axes @ true.velocity, axes @ true.gravity])

    error = np.random.default_rng(0).normal(size=s.SIZE)
    error[s.GRAVITY_VECTOR.stop - 1] = 0  # gravity keeps its length
    change = (in_new_frame(1e-5 * error) - in_new_frame(-1e-5 * error)) / 2e-5
    (centred, covariance), old_from_new = composed(s.Belief(state, np.outer(error, error)))
    rows = np.r_[: s.VELOCITY.stop, s.GRAVITY_VECTOR]
    assert np.allclose(covariance[np.ix_(rows, rows)], np.outer(change, change), atol=1e-5)
    assert np.allclose([*centred.velocity, *centred.gravity], in_new_frame(np.zeros(s.SIZE))[6:])
    assert np.allclose(old_from_new @ centred.world_from_lidar, state.world_from_lidar)


@pytest.fixture(scope="module")
def corner():
    drive = scenes.lap(beams=16, route=((28, 0), (40, 0), (40, 32)))
    return drive, list(drive.messages(3.0))


def test_the_state_and_the_map_turn_with_the_robot(corner, monkeypatch):
    drive, places, linearise = corner[0], [], RecentScans.linearise
    monkeypatch.setattr(RecentScans, "linearise", lambda *each: places.append(each[1][-1]) or linearise(*each))
    track = Track(*corner, keyframe_mapping=False, **CENTRED)
    state = track.odometry._tracker.belief.state
    assert np.linalg.norm(rotation_log(track.poses[-1, :3, :3])) > 1
    assert np.array_equal(make_pose(state.rotation, state.position), np.eye(4))
    assert state.velocity == pytest.approx([8, 0, 0], abs=0.5)
    step = invert(track.truth[-2] @ invert(drive.imu_from_lidar)) @ track.truth[-1]
    assert np.allclose(places[-1], step[:3], atol=0.03)
    assert track.ate < 0.1


def test_only_the_mapping_stage_takes_back_a_slip_that_the_last_scan_shares():
    """A rig without an IMU speeds up while its LiDAR sees only the floor, and then sees the room again."""
    drive = Drive(scenes.room().world, along([(2, 0), (14, 0)], 1.5, 0.002, ramp_up=4.0), 1, beams=16, columns=400)
    scans = scans_of(drive.messages(3.0))
    for index in range(12, 22):
        pose = drive.truth([scans[index].stamp])[0]
        low = transform(pose, scans[index].points)[:, 2] < 0.03
        kept = {name: getattr(scans[index], name)[low] for name in ("points", "intensity", "offsets")}
        scans[index] = scans[index].model_copy(update=kept)

    def slip(**settings):
        track = Track(drive, scans, Rig(), keyframe_interval=0.5, **CENTRED, **settings)
        return np.linalg.norm((invert(invert(track.truth[0]) @ track.truth[-1]) @ track.poses[-1])[:3, 3])

    assert slip() < 0.02
    assert slip(keyframe_mapping=False) > 0.1


def test_matching_the_last_scan_does_not_brake_a_rig_in_a_bare_tunnel():
    drive = scenes.tunnel(paint=False)
    drive.beams = 16
    settings = CENTRED | {"features": "curvature", "reflectance": "edges", "self_calibrate": True}
    track = Track(drive, drive.messages(14.0), **settings)
    assert track.tracking[-1] == "degenerate"
    assert track.motions[-1].velocity[0] == pytest.approx(5.0, abs=0.1)
    along_tunnel, across = np.sqrt(track.motions[-1].covariance.diagonal()[3:5])
    assert along_tunnel > 20 * across


def turn_during(poses):
    """The rotation vector from the first of a sweep's K x 3 x 4 poses to the last."""
    return rotation_log(poses[0, :3, :3].T @ poses[-1, :3, :3])


def test_two_steps_register_a_rigid_sweep_and_then_deskew_it_again(monkeypatch):
    drive = scenes.street(speed=1.5, sway=0.1, beams=16, columns=400)
    scans, tried, mapped = scans_of(drive.messages(3.0)), [], []
    residuals, insert = PlaneMap.residuals, PlaneMap.insert

    def note_try(local_map, poses, search):
        tried.append(turn_during(poses))
        return residuals(local_map, poses, search)

    def note_insertion(local_map, placed, odometer):
        mapped.append((tried.copy(), turn_during(placed.poses)))
        tried.clear()
        insert(local_map, placed, odometer)

    monkeypatch.setattr(PlaneMap, "residuals", note_try)
    monkeypatch.setattr(PlaneMap, "insert", note_insertion)
    track = Track(drive, scans, Rig(), estimator="two-step", use_intensity=False, self_calibrate=False)
    errors = []
    for scan, (tries, final) in zip(scans[-15:], mapped[-15:], strict=True):
        assert np.allclose(tries[0], tries[1], atol=1e-9)
        true = turn_during(drive.truth([scan.stamp - SECOND // 10, scan.stamp]))
        errors.append(np.linalg.norm([tries[0] - true, final - true], axis=1))
    first, second = np.mean(errors, axis=0)
    assert second < 0.7 * first
    assert track.ate < 0.05


def test_recovery_does_not_move_the_robot_centred_filter_along_a_bare_tunnel(monkeypatch):
    """Every scan is offered a perfect fit 3 m further on, as repeating paint can give."""

    def on_the_next_dash(self, first, sweep, seconds):
        if not first.system.free_directions:
            return first
        offered.append(sweep.stamp)
        state = first.belief.state
        moved = state._replace(position=state.position + 3 * first.system.free_directions[0])
        return first._replace(belief=first.belief._replace(state=moved))

    offered = []
    drive = Drive(scenes.tunnel().world, along([(100, 0), (130, 0)], 2.0, 0.002, ramp_up=2.0), 1, beams=16)
    messages, parts = list(drive.messages(3.0)), {"estimator": "robot-centred", "use_intensity": False}
    undisturbed = Track(drive, messages, **parts).ate  # not small, as nothing shows the distance here
    monkeypatch.setattr(Tracker, "_recover", on_the_next_dash)
    monkeypatch.setattr(RobotCentredTracker, "_needs_recovery", lambda *_: True)
    assert abs(Track(drive, messages, **parts).ate - undisturbed) < 0.01
    assert len(offered) > 5
