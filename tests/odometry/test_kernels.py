"""Kernels against plain NumPy, and Jacobians against finite differences."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation, Slerp

from loopline.simulator.drives import along
from loopline_odometry.filter import state as s
from loopline_odometry.filter.iekf import sweep_jacobian
from loopline_odometry.filter.prediction import carried, predict, propagate, transition
from loopline_odometry.filter.process_noise import AdaptiveNoise, Corrections
from loopline_odometry.filter.state import Belief, State
from loopline_odometry.filter.thresholds import ADAPTIVE
from loopline_odometry.imu.buffer import NO_IMU, ImuBuffer, ImuInterval
from loopline_odometry.kernels import kalman
from loopline_odometry.kernels.deskew import place_points
from loopline_odometry.kernels.poles import match_poles
from loopline_odometry.kernels.state import lidar_velocity
from loopline_odometry.kernels.strapdown import stuck_channels
from loopline_odometry.kernels.sweeps import penalise_thick_planes
from loopline_odometry.kernels.thresholds import NOISE, POLE
from loopline_odometry.local_map.interface import SearchWidth
from loopline_odometry.local_map.planes import point_to_plane
from loopline_odometry.preprocessing.sweep import Sweep
from loopline_shared.geometry.se3 import GRAVITY, make_pose, rotation_exp, rotation_log
from loopline_shared.kernels.intensity_grid import intensity_rows
from loopline_shared.kernels.residuals import RESIDUAL
from loopline_shared.messages import Imu, Scan
from loopline_shared.pointcloud.voxel_map import VoxelMap

PATH = along([(0, 0), (9, 0), (9, 9)], 3.0, sway=0.1)
IMU_FROM_LIDAR = make_pose(rotation_exp(np.array([0.2, -0.1, 1.0])), (0.5, 0.2, 0.7))
BEGIN, SPAN = 2.7, 0.1


def at_begin():
    before, pose, after = PATH.poses(BEGIN + np.array([-1e-4, 0, 1e-4]))
    velocity = (after - before)[:3, 3] / 2e-4
    return State(
        rotation=pose[:3, :3],
        position=pose[:3, 3],
        velocity=velocity,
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


def test_an_error_corrects_each_part_of_the_state():
    state, error = at_begin(), np.random.default_rng(0).normal(0, 0.1, s.SIZE)
    found, gravity = state.corrected(error), state.gravity + error[s.GRAVITY_VECTOR]
    extrinsic_rotation = rotation_exp(error[s.EXTRINSIC_ROTATION]) @ IMU_FROM_LIDAR[:3, :3]
    assert np.allclose(found.rotation, rotation_exp(error[s.ATTITUDE]) @ state.rotation)
    assert np.allclose(found.imu_from_lidar, make_pose(extrinsic_rotation, IMU_FROM_LIDAR[:3, 3] + error[s.LEVER_ARM]))
    assert np.allclose(found.gravity, GRAVITY * gravity / np.linalg.norm(gravity))
    assert found.time_offset == error[s.TIME_OFFSET]
    for name in ("position", "velocity", "gyro_bias", "accel_bias", "rate_correction"):
        assert np.allclose(getattr(found, name), getattr(state, name) + error[getattr(s, name.upper())])
    assert np.array_equal(state.vector, at_begin().vector)


def test_the_lidar_moves_round_the_imu():
    state, rate = at_begin(), np.array([0.3, -0.2, 0.5])
    turned = state.rotation @ rotation_exp(IMU_FROM_LIDAR[:3, :3] @ rate * 1e-7)
    later = state._replace(rotation=turned, position=state.position + state.velocity * 1e-7)
    plain = (IMU_FROM_LIDAR @ (later.world_from_lidar - state.world_from_lidar))[:3, 3] / 1e-7
    assert np.allclose(lidar_velocity(state.vector, rate, IMU_FROM_LIDAR), plain, atol=1e-5)


def random_covariance(size, seed=0):
    root = np.random.default_rng(seed).normal(size=(size, size))
    return root @ root.T


def sampling_variance(imu, values):
    return NOISE.sample_error_share * np.mean(np.diff(values, axis=0) ** 2) * SPAN * np.diff(imu.times).mean()


@pytest.mark.parametrize("has_rates", [True, False])
@pytest.mark.parametrize("has_forces", [True, False])
def test_the_covariance_is_carried_with_its_noise(has_rates, has_forces):
    imu, end, (before, after) = readings(), at_begin(), np.zeros((2, s.SIZE, s.SIZE))
    covariance, jacobian, unit = 1e-9 * random_covariance(s.SIZE), random_covariance(s.SIZE, 1) / 30, np.eye(3)
    kept, adaptive = np.ones(s.SIZE), AdaptiveNoise(Corrections(1e-5, 2e-5), Corrections(3e-5, 4e-5))
    if has_rates:
        rate = (sampling_variance(imu, imu.rates) + NOISE.gyro**2 * SPAN) / SPAN**2 + ADAPTIVE.adaptive_share * 1e-5
        rate, kept[s.RATE_CORRECTION] = rate + NOISE.gyro_scale_error**2 * imu.rates[-1] @ imu.rates[-1], 0
    else:
        rate = 3e-5 + ADAPTIVE.least_rate_change**2
        after[s.ATTITUDE, s.ATTITUDE] = (NOISE.unsteadiness * SPAN) ** 2 * rate * unit
    before[s.RATE_CORRECTION, s.RATE_CORRECTION] = rate * unit
    if has_forces:
        velocity = sampling_variance(imu, imu.forces) + NOISE.accelerometer**2 * SPAN + ADAPTIVE.adaptive_share * 2e-5
        after[3:9, 3:9] = velocity * np.kron([[SPAN**2 / 3, SPAN / 2], [SPAN / 2, 1]], unit)
    else:
        before[s.VELOCITY, s.VELOCITY] = (4e-5 + ADAPTIVE.least_velocity_change**2) * unit
        after[s.POSITION, s.POSITION] = (NOISE.unsteadiness * SPAN) ** 2 * before[s.VELOCITY, s.VELOCITY]
    after[9:15, 9:15] = np.diag(np.repeat([NOISE.gyro_bias_walk, NOISE.accelerometer_bias_walk], 3) ** 2) * SPAN
    after[s.TIME_OFFSET, s.TIME_OFFSET] = NOISE.time_offset_walk**2 * SPAN
    tilt = (NOISE.map_tilt_walk * GRAVITY) ** 2 * np.linalg.norm(end.velocity) * SPAN
    after[s.GRAVITY_VECTOR, s.GRAVITY_VECTOR] = tilt * s.tangent_projector(end.gravity)
    imu = ImuInterval(imu.times, imu.forces if has_forces else None, imu.rates if has_rates else None)
    plain = jacobian @ (covariance * np.outer(kept, kept) + before) @ jacobian.T + after
    assert np.allclose(carried(covariance, jacobian, end, imu, SPAN, adaptive), plain, rtol=1e-9, atol=1e-14)


@pytest.mark.parametrize("size", [s.SIZE, s.SIZE + 3])
def test_the_kalman_step_is_that_of_the_information_form(size):
    rng, covariance, augmented = np.random.default_rng(0), random_covariance(size), random_covariance(13, 1)
    jacobian, earlier = rng.normal(size=(12, size)) * (rng.random((12, size)) < 0.5), rng.normal(size=12)
    hessian, gradient, parameters = augmented[:12, :12], augmented[:12, 12], earlier.copy()
    posterior = np.linalg.inv(np.linalg.inv(covariance) + jacobian.T @ hessian @ jacobian)
    cross_covariance, prior = kalman.projected(jacobian, covariance)
    error, step, weight = kalman.kalman_step(augmented, prior, cross_covariance, parameters)
    assert np.allclose(error, posterior @ jacobian.T @ (hessian @ earlier - gradient))
    assert np.allclose([parameters, earlier + step], jacobian @ error)
    assert np.allclose(kalman.posterior_covariance(covariance, cross_covariance, weight), posterior)

    to_lidar = np.kron(np.eye(2), IMU_FROM_LIDAR[:3, :3].T) @ jacobian[:6, : s.SIZE]
    plain = to_lidar @ covariance[: s.SIZE, : s.SIZE] @ to_lidar.T
    assert np.allclose(kalman.pose_covariance(jacobian, covariance, IMU_FROM_LIDAR), plain)


def test_the_buffer_gives_the_samples_round_an_interval_and_their_mean():
    rng, buffer = np.random.default_rng(0), ImuBuffer()
    stamps, values = 10**18 + np.cumsum(rng.integers(10**6, 10**7, 600)), rng.normal(size=(600, 6))
    for first in range(0, 600, 20):
        batch = slice(max(first - 3, 0), first + 20)  # some come twice
        buffer.add(Imu(stamps=stamps[batch], acceleration=values[batch, :3], angular_velocity=values[batch, 3:]))
        buffer.forget_before(int(stamps[first // 2]))
    buffer.rate_scale = 2.0
    for start, end, rows in (
        (stamps[400], stamps[420], slice(400, 421)),
        (stamps[590] - 1, stamps[-1] + 10**7, slice(589, 600)),
    ):
        found, times = buffer.between(int(start), int(end)), (stamps - start) / 1e9
        assert np.array_equal(np.c_[found.forces, found.rates / 2], values[rows])
        assert np.allclose(found.times, times[rows])
        plain = [np.interp(np.linspace(0, (end - start) / 1e9, 10**5), times, 2 * each).mean() for each in values.T[3:]]
        assert np.allclose(buffer.mean_rate(int(start), int(end)), plain, atol=1e-3)
    assert buffer.between(int(stamps[100]), int(stamps[110])).fault == "the IMU had a gap"


def test_a_sweep_takes_its_points_and_makes_their_values_finite():
    rng = np.random.default_rng(0)
    points, (times, intensity), kept = rng.normal(size=(500, 3)), rng.random((2, 500)), np.arange(1, 500, 3)
    times[[4, 7]], intensity[[7, 10]] = (np.nan, -np.inf), (np.inf, np.nan)
    scan = Scan(stamp=0, points=points, offsets=-times, intensity=intensity)
    sweep, plain = Sweep.of(scan, kept), Sweep.of(scan, None).subset(kept)
    assert all(np.array_equal(found, expected) for found, expected in zip(sweep[:4], plain[:4], strict=True))
    assert sweep.span == -sweep.times.min()
    assert not np.any(Sweep.of(Scan(stamp=0, points=points), kept)[2:4])


def test_only_planes_that_are_thick_for_their_range_are_penalised():
    rng = np.random.default_rng(0)
    matches, points = rng.uniform(0, 0.1, (300, 5)), rng.uniform(-20, 20, (300, 3)).astype(np.float32)
    matches[::9] = np.inf
    plain = matches.copy()
    plain[plain[:, 4] > (0.03 + 0.01 * np.linalg.norm(points, axis=1)) ** 2, 4] *= 100
    penalise_thick_planes(matches, points, 0.03, 0.01, 100.0)
    assert np.allclose(matches, plain)


def test_a_point_on_a_pole_gets_two_planes_through_its_axis():
    rng, voxels = np.random.default_rng(0), VoxelMap(range(4, 5), 256)
    along = rng.uniform(0, 1.5, (40, 1))
    pole, rail, far = (
        np.add(place, along * axis) + rng.normal(0, 0.03, (40, 3))
        for place, axis in (((9, 1, 0.5), [0.1, 0, 1]), ((4.5, 1, 1), [1, 0, 0]), ((41, 1, 0.5), [0, 0, 1]))
    )
    points = np.r_[pole, rail, far, rng.uniform(0.5, 2, (40, 3)) * [1, 0, 1] + [0, 5, 0]]
    voxels.insert(points)
    keys, rows, oldest = voxels.table
    indices, matches = match_poles(keys, rows, points, 4, oldest, np.eye(4)[:3].copy())
    values, axes = np.linalg.eigh(np.cov(pole.T, bias=True))
    assert indices.tolist() == np.arange(40).repeat(2).tolist()
    assert np.allclose(matches[:, :3] @ axes[:, 2], 0, atol=1e-4)
    assert np.allclose((matches[::2, :3] * matches[1::2, :3]).sum(axis=1), 0)
    assert np.allclose(matches[:, :3] @ pole.mean(axis=0), matches[:, 3], atol=1e-4)
    assert np.allclose(matches[:, 4], values[1] + POLE.noise**2, atol=1e-6)


def test_stuck_channels():
    values = np.random.default_rng(0).normal(size=(30, 6))
    values[:, 0], values[10:13, 1] = 0, 0.5
    assert stuck_channels(values, 12) == 0
    values[15:, 2], values[20:23, 5] = 9.7, -8.7
    assert stuck_channels(values, 12) == 0b100100
