"""The wheels' readings, their fit to the LiDAR's motion, and the gate against slip, on motion that is given."""

from types import SimpleNamespace

import numpy as np
import pytest
from support.wheels import Encoder, frozen, spin

from loopline_odometry.filter.iekf import Filter
from loopline_odometry.filter.prediction import predict
from loopline_odometry.filter.process_noise import AdaptiveNoise
from loopline_odometry.filter.state import POSITION, SIZE, Belief, State
from loopline_odometry.imu.buffer import NO_IMU
from loopline_odometry.local_map.interface import LinearSystem
from loopline_odometry.wheels import model as m
from loopline_odometry.wheels.buffer import WheelBuffer
from loopline_odometry.wheels.calibrator import WheelCalibrator
from loopline_odometry.wheels.slip import Grip, Residual, SlipGate
from loopline_odometry.wheels.thresholds import READINGS
from loopline_shared.geometry.se3 import make_pose, rotation_exp
from loopline_shared.messages import Wheels

SECOND = 10**9
BASE_FROM_LIDAR = make_pose(rotation_exp(np.array([0.0, 0.2, 2.0])), (1.2, -0.4, 0.9))


class Winding:
    """A base that keeps changing its speed and its heading. With `strafe`, it also moves sideways."""

    def __init__(self, strafe=0.0, base_from_lidar=BASE_FROM_LIDAR):
        self.times = times = np.arange(-2, 32, 0.002)
        self.speeds = np.column_stack([3 + 1.5 * np.sin(0.7 * times), strafe * np.sin(0.4 * times)])
        self._yaws, self._base_from_lidar = 0.6 * np.sin(0.9 * times), base_from_lidar
        self._places = np.cumsum(self.speeds @ (1, 1j) * np.exp(1j * self._yaws)) * 0.002

    def truth(self, stamps):
        yaws, places = (np.interp(np.divide(stamps, SECOND), self.times, each) for each in (self._yaws, self._places))
        poses = np.tile(np.eye(4), (len(yaws), 1, 1))
        poses[:, 0, 0] = poses[:, 1, 1] = np.cos(yaws)
        poses[:, 1, 0], poses[:, 0, 1] = np.sin(yaws), -np.sin(yaws)
        poses[:, 0, 3], poses[:, 1, 3] = places.real, places.imag
        return poses @ self._base_from_lidar

    def readings(self, **errors):
        return Encoder(base=(0, 0, 0), **errors).read(Winding(base_from_lidar=np.eye(4)), 0, 25 * SECOND)


def calibrated(drive, readings, free=()):
    calibrator, stamps = WheelCalibrator(), np.arange(250) * SECOND // 10
    for reading in readings:
        calibrator.add(reading)
    for stamp, pose in zip(stamps.tolist(), drive.truth(stamps), strict=True):
        sweep, system = SimpleNamespace(stamp=stamp, span=0.0), SimpleNamespace(free_directions=free)
        calibrator.watch(SimpleNamespace(sweep=sweep, system=system, middle_pose=pose[:3]))
    return calibrator


@pytest.mark.parametrize(
    ("scale", "latency", "warnings"),
    [(1.04, 0.08, set()), (3.6, 0.0, {"wheel scale"}), (-1.0, -0.6, {"wheel sign", "wheel clock"})],
)
def test_scale_mounting_and_latency_are_found_in_spite_of_slip(scale, latency, warnings):
    drive = Winding()
    found = calibrated(drive, drive.readings(scale=scale, latency=latency, faults=(spin(2, 2), spin(12, 3, 0.1))))
    rotation, lever_arm = BASE_FROM_LIDAR[:3, :3], BASE_FROM_LIDAR[:3, 3]
    assert rotation @ found.model.parameters[m.FORWARD] * scale == pytest.approx((1, 0, 0), abs=0.004)
    assert (rotation @ found.model.parameters[m.LEVER_ARM])[:2] == pytest.approx(lever_arm[:2], abs=0.05)
    assert found.model.latency == pytest.approx(latency, abs=0.015)
    assert set(found.warnings) == warnings


def test_noise_at_a_steady_speed_is_no_latency():
    steady = SimpleNamespace(truth=lambda stamps: np.array([make_pose(None, (4e-9 * each, 0, 0)) for each in stamps]))
    for seed in range(5):
        readings = Encoder(latency=0.0, noise=0.1, seed=seed).read(steady, 0, 25 * SECOND)
        assert abs(calibrated(steady, readings).model.latency) < 0.05


def test_a_holonomic_base_gets_its_left_axis():
    drive = Winding(strafe=2.0)
    rows = zip(drive.times[::10], drive.speeds[::10] * 1.05, strict=True)
    readings = [Wheels(stamp=round(time * SECOND), speed=ahead, lateral_speed=left) for time, (ahead, left) in rows]
    left = calibrated(drive, readings).model.parameters[m.LEFT]
    assert BASE_FROM_LIDAR[:3, :3] @ left * 1.05 == pytest.approx((0, 1, 0), abs=0.02)


@pytest.mark.parametrize(
    ("errors", "warning"),
    [
        ({"faults": (frozen(0),)}, "wheels frozen"),
        ({"scale": 0.0}, "wheels frozen"),
        ({"latency": -4.0}, "wheels unrelated"),
    ],
)
def test_wheels_that_do_not_follow_the_lidar_are_set_aside_and_named(errors, warning):
    found = calibrated(Winding(), Winding().readings(**errors))
    assert found.is_set_aside
    assert set(found.warnings) == {warning}


def test_readings_on_another_clock_are_named():
    assert set(calibrated(Winding(), Winding().readings(latency=3600)).warnings) == {"wheel times"}


def test_nothing_is_learnt_where_a_direction_is_free():
    assert not calibrated(Winding(), Winding().readings(), free=[np.eye(3)[0]]).model.is_fitted


def filled(speeds, first=0):
    buffer = WheelBuffer()
    for index, speed in enumerate(speeds, first):
        buffer.add(Wheels(stamp=index * SECOND // 50, speed=speed))
    return buffer


def test_the_mean_is_interpolated_but_not_across_a_gap():
    buffer = filled(np.arange(51) / 50)
    buffer.add(Wheels(stamp=3 * SECOND, speed=1.0))
    means = buffer.means(np.array([-1, 2, 9, 31]) * SECOND // 10, SECOND // 5)
    assert means[:, 0] == pytest.approx([np.nan, 0.3, np.nan, np.nan], nan_ok=True)


def test_a_stamp_from_the_future_does_not_shut_out_later_readings():
    buffer = filled([1.0], first=10**6)
    for tenths in range(5):
        buffer.add(Wheels(stamp=tenths * SECOND // 10, speed=2.0))
    assert buffer.means(np.array([0]), SECOND // 5)[0, 0] == pytest.approx(2)


def test_old_readings_go_while_no_scan_comes():
    buffer = filled([1.0] * (READINGS.most_kept + 1))
    assert np.isnan(buffer.means(np.array([0]), SECOND)).all()
    assert buffer.reaches(READINGS.most_kept * SECOND // 50)


def test_only_readings_that_were_noisy_can_freeze():
    noisy = np.random.default_rng(1).normal(3, 0.03, 50)
    buffer = filled([*noisy, *[3.0] * 50])
    assert buffer.has_frozen
    assert not buffer.reaches(3 * SECOND // 2)
    for speeds in ([*noisy, *[0.0] * 50], [*noisy.round(1), *[3.0] * 50], [*np.linspace(0, 3, 50), *[3.0] * 50]):
        assert not filled(speeds).has_frozen


@pytest.mark.parametrize(("information", "has_intensity", "counts"), [(50, False, 0), (900, False, 1), (50, True, 1)])
def test_only_a_faint_constraint_gives_way_to_the_wheels(information, has_intensity, counts):
    augmented = np.diag([1e5] * 3 + [information] + [1e5] * 2 + [0] * 7)
    system = LinearSystem(augmented, None, [np.eye(3)[0]], has_intensity=has_intensity)
    prediction = predict(Belief.of(State(), np.ones(SIZE)), NO_IMU, 0.1, 0.1, AdaptiveNoise())
    update = Filter().update(prediction, SimpleNamespace(linearise=lambda *_: system), least_information=400)
    shrunk = update.belief.covariance.diagonal() < 0.9 * prediction.covariance.diagonal()
    assert shrunk[POSITION].tolist() == [counts, True, True]


def judged(errors, *, has_accelerometer=True, is_constant=False, usual_sigma=0.0):
    gate, along = SlipGate(), np.eye(3)[:1]
    residuals = (
        Residual(error * along[0], 0.02**2 * np.eye(3), along, 5.0, error < 0, usual_sigma, 0.1) for error in errors
    )
    return [gate.judge(each, has_accelerometer=has_accelerometer, is_constant=is_constant) for each in residuals]


def test_a_slip_too_small_for_one_scan_shows_in_the_mean():
    grips = judged([0.0] * 50 + [0.12] * 10 + [0.0] * 10)
    assert [grips[at] for at in (50, 59, 61, 69)] == [Grip.GRIPS, Grip.SLIPS, Grip.SLIPS, Grip.GRIPS]
    assert set(judged([0.0] * 50 + [0.12] * 10, usual_sigma=0.06)) == {Grip.GRIPS}
    assert set(judged([0.0] * 50 + [-0.11] * 10)) == {Grip.GRIPS}


def test_wheels_that_disagree_for_long_overrule_the_imu_unless_they_are_frozen():
    assert 140 < judged([1.0] * 200).index(Grip.OVERRULES) < 160
    assert set(judged([1.0] * 200, is_constant=True)) == {Grip.SLIPS}


def test_without_an_imu_hard_braking_is_no_slip_but_a_jump_is():
    grips = judged([0.0, -0.6, -0.6, 0.0, 2.0, 1.8, 0.3], has_accelerometer=False)
    assert [grip is Grip.SLIPS for grip in grips] == [False] * 4 + [True, True, False]
