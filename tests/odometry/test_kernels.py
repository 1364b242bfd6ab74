"""Kernels against plain NumPy, and Jacobians against finite differences."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation, Slerp

from loopline.simulator.drives import along
from loopline_odometry.filter import state as s
from loopline_odometry.filter.iekf import sweep_jacobian
from loopline_odometry.filter.prediction import predict, propagate, transition
from loopline_odometry.filter.process_noise import AdaptiveNoise
from loopline_odometry.filter.state import Belief, State
from loopline_odometry.imu.buffer import NO_IMU, ImuInterval
from loopline_odometry.kernels.deskew import place_points
from loopline_odometry.kernels.strapdown import mean_between, stuck_channels
from loopline_odometry.local_map.interface import SearchWidth
from loopline_odometry.local_map.planes import point_to_plane
from loopline_odometry.preprocessing.sweep import Sweep
from loopline_shared.geometry.se3 import make_pose, rotation_exp, rotation_log
from loopline_shared.kernels.intensity_grid import intensity_rows
from loopline_shared.kernels.residuals import RESIDUAL

PATH = along([(0, 0), (9, 0), (9, 9)], 3.0, sway=0.1)
IMU_FROM_LIDAR = make_pose(rotation_exp(np.array([0.2, -0.1, 1.0])), (0.5, 0.2, 0.7))
BEGIN, SPAN = 2.7, 0.1


def at_begin():
    before, pose, after = PATH.poses(BEGIN + np.array([-1e-4, 0, 1e-4]))
    velocity = (after - before)[:3, 3] / 2e-4
    return State(
        pose[:3, :3].copy(),
        pose[:3, 3].copy(),
        velocity,
        rate_correction=np.array([0.1, 0, 0.4]),
        imu_from_lidar=IMU_FROM_LIDAR,
    )


def readings():
    times = np.arange(-0.002, 0.106, 0.004)
    return ImuInterval(times, *PATH.inertial(BEGIN + times))


def test_dead_reckoning_follows_the_true_path_through_the_sweep():
    prediction = predict(Belief(at_begin(), np.eye(s.SIZE)), readings(), SPAN, SPAN, AdaptiveNoise())
    truth = PATH.poses(BEGIN + SPAN + prediction.knots) @ IMU_FROM_LIDAR
    assert np.allclose(prediction.poses(prediction.state), truth[:, :3], atol=1e-4)


def test_each_point_is_placed_from_its_own_pose():
    rng, knots = np.random.default_rng(0), np.linspace(-SPAN, 0, 25)
    points, times = rng.uniform(-20, 20, (200, 3)).astype(np.float32), rng.uniform(-SPAN, 0, 200).astype(np.float32)
    poses = PATH.poses(BEGIN + knots)
    expected = (
        Slerp(knots, Rotation.from_matrix(poses[:, :3, :3]))(times).apply(points)
        + PATH.poses(BEGIN + times.astype(float))[:, :3, 3]
    )
    assert np.allclose(place_points(points, times, poses[:, :3].copy(), SPAN), expected, atol=5e-4)


@pytest.mark.parametrize("imu", [readings(), NO_IMU], ids=["imu", "no imu"])
def test_the_transition_matches_finite_differences(imu):
    state = at_begin()
    base = propagate(state, imu, SPAN)
    analytic = transition(imu, base, SPAN)[:9]
    # With a gyro the rate correction is noise, which acts as the bias's opposite does.
    columns = [*range(17), *([] if imu.rates is not None else range(18, 21))]
    for column in columns:
        moved = propagate(state.corrected(np.eye(s.SIZE)[column] * 1e-6), imu, SPAN).state
        change = rotation_log(moved.rotation @ base.state.rotation.T), moved.position - base.state.position
        numeric = np.concatenate([*change, moved.velocity - base.state.velocity]) / 1e-6
        assert np.allclose(analytic[:, column], numeric, atol=3e-3), column


@pytest.mark.parametrize("imu", [readings(), NO_IMU], ids=["imu", "no imu"])
@pytest.mark.parametrize("term", ["plane", "intensity"])
def test_the_measurement_jacobian_matches_finite_differences(imu, term):
    rng = np.random.default_rng(1)
    prediction = predict(Belief(at_begin(), np.eye(s.SIZE)), imu, SPAN, SPAN, AdaptiveNoise())
    points, times = rng.uniform(-10, 10, (60, 3)).astype(np.float32), rng.uniform(-SPAN, 0, 60).astype(np.float32)
    sweep, normals = Sweep(0, points, times, times, SPAN), Rotation.random(60, 1).as_matrix()[:, 0].copy()

    def distances(state):
        return np.einsum("ij,ij->i", normals, sweep.place(prediction.poses(state)).points)

    placed, base = sweep.place(prediction.poses(prediction.state)), distances(prediction.state)
    if term == "plane":
        matches = np.c_[normals, base - 0.01, np.full(60, 0.01)]
        rows = point_to_plane(placed, matches, SearchWidth(0.0, 0.0, rematch=False))[0]
    else:
        rows = intensity_rows(placed.points, times, placed.origin, normals, np.full(60, 0.01), 0.5)
    analytic = (rows[:, :RESIDUAL] * 0.01 / rows[:, RESIDUAL:]) @ sweep_jacobian(prediction)
    for column in range(s.SIZE):
        numeric = (distances(prediction.state.corrected(np.eye(s.SIZE)[column] * 1e-6)) - base) / 1e-6
        # The Jacobian takes the sweep's end for all of it, and the rig moves a little meanwhile.
        assert np.linalg.norm(analytic[:, column] - numeric) <= 0.1 * np.linalg.norm(numeric) + 1e-6, column


def test_the_mean_between_two_times():
    rng = np.random.default_rng(0)
    times, values, spans = np.sort(rng.random(30)), rng.normal(size=(30, 3)), np.array([[0.2, 0.5], [-0.1, 1.2]])
    plain = [[np.interp(np.linspace(*span, 10**5), times, column).mean() for column in values.T] for span in spans]
    assert np.allclose(mean_between(times, values, spans), plain, atol=1e-3)


def test_stuck_channels():
    values = np.random.default_rng(0).normal(size=(30, 6))
    values[:, 0], values[10:13, 1] = 0, 0.5
    assert stuck_channels(values, 12) == 0
    values[15:, 2], values[20:23, 5] = 9.7, -8.7
    assert stuck_channels(values, 12) == 0b100100
