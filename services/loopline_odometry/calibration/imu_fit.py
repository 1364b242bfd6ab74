"""Fits the IMU's clock, rotation, unit and sign to the LiDAR's motion (equation 22 of docs/estimator.md)."""

import math
from collections.abc import Callable

import numpy as np

from loopline_odometry.calibration.acceleration_check import AccelerationCheck
from loopline_odometry.calibration.lidar_motion import Steps
from loopline_odometry.calibration.thresholds import FIT
from loopline_odometry.imu.buffer import ImuBuffer
from loopline_odometry.imu.model import ImuModel
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import nearest_rotation, rotation_exp
from loopline_shared.geometry.time import SECOND

_NEAR_OFFSETS = np.arange(-FIT.near_offset, FIT.near_offset + FIT.near_spacing / 2, FIT.near_spacing)
_FAR_OFFSETS = np.arange(-FIT.longest_offset, FIT.longest_offset, FIT.far_spacing)
_REFINEMENTS = np.linspace(-FIT.far_spacing, FIT.far_spacing, FIT.refining_offsets)
_ANGLES = np.radians(np.arange(0, 360, FIT.angle_spacing))

CheckAtOffset = Callable[[float], AccelerationCheck | None]


def better_imu_model(present: ImuModel, steps: Steps, imu: ImuBuffer, check_at: CheckAtOffset) -> ImuModel | None:
    """Gives a model that explains the steps far better than the present one, if there is any."""
    raw_rates, lidar_rates = _paired_rates(steps, imu, present.time_offset)
    if len(lidar_rates) < FIT.fewest_steps:
        return None
    rate_error = _rms(raw_rates * present.rate_scale - present.gyro_bias - lidar_rates @ present.rotation.T)
    model = present
    if rate_error > FIT.rate_error:
        if _rms(raw_rates) > FIT.degrees_factor * max(_rms(lidar_rates), FIT.rate_error):
            model = model._replace(rate_scale=math.radians(1))
        model = model._replace(time_offset=_best_offset(model, steps, imu))

    raw_rates, lidar_rates = _paired_rates(steps, imu, model.time_offset)
    gyro_rates = raw_rates * model.rate_scale
    check = check_at(model.time_offset) if present.force_scale else None
    model = _with_best_rotation(model, gyro_rates, lidar_rates, check, steps.poses[-1, :, 2])
    bias = np.clip(
        (gyro_rates - lidar_rates @ model.rotation.T).mean(axis=0), -FIT.largest_gyro_bias, FIT.largest_gyro_bias
    )
    model = model._replace(gyro_bias=bias)

    new_rate_error = _rms(gyro_rates - bias - lidar_rates @ model.rotation.T)
    if rate_error > max(FIT.improvement * new_rate_error, FIT.rate_error):
        return model
    if check is None or new_rate_error > FIT.rate_error_growth * rate_error + FIT.least_rate_noise:
        return None
    force_error = _rms(check.errors(present.rotation * present.force_scale))
    new_force_error = _rms(check.errors(model.rotation * model.force_scale))
    return model if force_error > max(FIT.improvement * new_force_error, FIT.force_error) else None


def _paired_rates(steps: Steps, imu: ImuBuffer, time_offset: float) -> tuple[Array, Array]:
    """Gives the gyro's raw rates and the LiDAR's, each N x 3 in its own frame, for the steps that have both."""
    raw_rates = steps.imu_means(imu, time_offset)[:, 3:]
    is_usable = steps.has_rates & np.isfinite(raw_rates[:, 0])
    return raw_rates[is_usable], steps.rates[is_usable]


def _best_offset(model: ImuModel, steps: Steps, imu: ImuBuffer) -> float:
    """Keeps the model's time offset unless a near or a far one is clearly better."""

    def best_of(offsets: Array, fewest_steps: float = FIT.fewest_steps) -> tuple[float, float]:
        errors = _errors_by_offset(model, steps, imu, offsets, max(fewest_steps, FIT.fewest_steps))
        return float(offsets[errors.argmin()]), float(errors.min())

    offset, error = best_of(np.array([model.time_offset]))
    near, near_error = best_of(_NEAR_OFFSETS)
    if near_error < min(FIT.offset_improvement * error, 1.0):
        offset, error = best_of(near + _REFINEMENTS)
    steps_a_second = len(steps.rates) * SECOND / (steps.stamps[-1] - steps.stamps[0])
    far, far_error = best_of(_FAR_OFFSETS, FIT.far_seconds * steps_a_second)
    if far_error < min(FIT.offset_improvement * error, FIT.far_error_share):
        offset, error = best_of(far + _REFINEMENTS)
    return offset


def _errors_by_offset(model: ImuModel, steps: Steps, imu: ImuBuffer, offsets: Array, fewest_steps: float) -> Array:
    """Gives the share of the turning that the best rotation leaves unexplained at each offset, in seconds.

    It is infinite where too few steps can be compared.
    """
    gyro = imu.means(steps.stamps + (offsets[:, None] * SECOND).astype(np.int64))[..., 3:] * model.rate_scale
    is_usable = (steps.has_rates & np.isfinite(gyro[..., 0]))[..., None]
    counts = is_usable.sum(axis=1, keepdims=True)

    def centred(rates: Array) -> Array:
        rates = np.where(is_usable, rates, 0)
        return np.where(is_usable, rates - rates.sum(axis=1, keepdims=True) / np.maximum(counts, 1), 0)

    gyro, lidar = centred(gyro), centred(steps.rates)
    rotations = nearest_rotation(gyro.transpose(0, 2, 1) @ lidar)
    unexplained = ((gyro - lidar @ rotations.transpose(0, 2, 1)) ** 2).sum(axis=(1, 2))
    return np.where(
        counts.ravel() >= fewest_steps, np.sqrt(unexplained / ((lidar**2).sum(axis=(1, 2)) + 1e-12)), np.inf
    )


def _with_best_rotation(
    model: ImuModel, gyro: Array, lidar: Array, check: AccelerationCheck | None, lidar_z: Array
) -> ImuModel:
    """Keeps the model's rotation and sign unless the motion rules them out.

    `gyro` and `lidar` are N x 3 rates in rad/s, each in its own frame. `lidar_z` is the LiDAR's z axis in the world.
    """
    gyro, lidar = gyro - gyro.mean(axis=0), lidar - lidar.mean(axis=0)
    rotations = _candidate_rotations(model.rotation, gyro, lidar)
    signs = np.array([model.force_scale, -model.force_scale])
    # The costs are by sign, then by rotation, so the present model's is at [0, 0].
    squared_errors = ((gyro - lidar @ rotations.transpose(0, 2, 1)) ** 2).sum(axis=2).mean(axis=1)
    independent_steps = len(lidar) / 2  # neighbouring steps share a pose
    costs = np.tile(independent_steps * squared_errors / max(squared_errors.min(), FIT.least_rate_noise**2), (2, 1))
    if check:
        _add_accelerometer_costs(costs, check, signs[:, None, None, None] * rotations, lidar_z)
    is_plausible = costs < costs.min() + FIT.plausible
    if is_plausible[0, 0]:
        return model
    sign = 0 if is_plausible[0].any() else 1
    if is_plausible[sign, 0]:
        return model._replace(force_scale=float(signs[sign]))
    best = rotations[costs[sign].argmin()]
    cosines = (np.einsum("nij,ij->n", rotations[is_plausible[sign]], best) - 1) / 2
    # Even a rotation that is open about the main axis mends a gyro that turns about the wrong one.
    mends_gyro = squared_errors[0] > max(FIT.improvement**2 * squared_errors.min(), FIT.rate_error**2)
    if mends_gyro or cosines.min() > math.cos(FIT.widest_spread):
        return model._replace(rotation=best, force_scale=float(signs[sign]))
    return model


def _candidate_rotations(present: Array, gyro: Array, lidar: Array) -> Array:
    """Stacks the present rotation and the gyro's best, turned about the main axis of turning, which it leaves open."""
    by_gyro = nearest_rotation(gyro.T @ lidar)
    main_axis = np.linalg.eigh(lidar.T @ lidar)[1][:, 2]
    return np.array([present, *(by_gyro @ rotation_exp(main_axis * angle) for angle in _ANGLES)])


def _add_accelerometer_costs(costs: Array, check: AccelerationCheck, candidates: Array, lidar_z: Array) -> None:
    squared_errors = (check.errors(candidates) ** 2).mean(axis=2)
    costs += len(check.starts) * squared_errors / max(squared_errors.min(), FIT.least_force_noise**2)
    # On level ground, a reversed accelerometer measures the same as one that is turned half round, but for gravity.
    is_upside_down = check.up(candidates) @ lidar_z < 0
    is_upside_down[0, 0] = False
    costs[is_upside_down] += FIT.upside_down


def _rms(rows: Array) -> float:
    return math.sqrt(np.vdot(rows, rows) / len(rows))
