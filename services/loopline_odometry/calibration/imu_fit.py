"""Finds how an IMU's readings relate to the LiDAR's motion: clock offset, extrinsic rotation, units and sign."""

import math
from collections.abc import Callable

import numpy as np

from loopline_odometry.calibration.acceleration_check import AccelerationCheck
from loopline_odometry.calibration.lidar_motion import Steps
from loopline_odometry.imu.buffer import ImuBuffer
from loopline_odometry.imu.model import ImuModel
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import nearest_rotation, rotation_exp
from loopline_shared.geometry.time import SECOND

LONGEST_OFFSET = 5.0  # seconds each way; ingest has removed a larger one
GYRO_MISS = 0.02  # rad/s of disagreement that need a cause
_FORCE_MISS = 0.2  # m/s2, the same
_CLEARLY_BETTER = 2.5  # times smaller a miss, for a model to replace the present one
_FEWEST_STEPS = 15
_NEAR_OFFSETS = np.arange(-0.6, 0.605, 0.01)  # seconds; what arrival times cannot tell
_FAR_OFFSETS = np.arange(-LONGEST_OFFSET, LONGEST_OFFSET, 0.02)
_FAR_SECONDS = 4.0  # of motion that a far offset must explain, since a short stretch fits somewhere by chance
_FAR_MISS = 0.25  # of the turning that a far offset may leave unexplained, since swaying repeats itself
_OFFSET_GAIN = 0.6  # of the miss, which another offset must reach; gentle motion says little about time
_DEGREES = 20.0  # a gyro this many times too fast reads degrees
_LARGEST_GYRO_BIAS = 0.15  # rad/s
_ANGLES = np.radians(np.arange(0, 360, 2.0))  # tried about the main axis of turning, which the gyro leaves open
_LEAST_RATE_NOISE, _LEAST_FORCE_NOISE = 0.008, 0.05  # rad/s and m/s2, below which a miss is no evidence
_PLAUSIBLE = 12.0  # chi-square above the best, within which a rotation cannot be ruled out
_UPSIDE_DOWN = 25.0  # chi-square against a model under which the LiDAR hangs upside down
_LOOSEST = math.radians(15)  # that plausible rotations may differ by; the filter does the rest

Checker = Callable[[float], AccelerationCheck | None]  # for a time offset


def better_imu_model(now: ImuModel, steps: Steps, imu: ImuBuffer, check_at: Checker) -> ImuModel | None:
    """A model that explains the steps far better than the present one, if there is any."""
    rates_now = steps.readings(imu, now.time_offset)[:, 3:]
    is_usable = steps.has_rates & np.isfinite(rates_now[:, 0])
    if is_usable.sum() < _FEWEST_STEPS:
        return None
    gyro_miss = _rms(rates_now[is_usable] * now.rate_scale - now.gyro_bias - steps.rates[is_usable] @ now.rotation.T)
    model = now
    if gyro_miss > GYRO_MISS:
        is_degrees = _rms(rates_now[is_usable]) > _DEGREES * max(_rms(steps.rates[is_usable]), GYRO_MISS)
        model = now._replace(rate_scale=math.radians(1) if is_degrees else now.rate_scale)
        model = model._replace(time_offset=_best_offset(model, steps, imu))
    rates = steps.readings(imu, model.time_offset)[:, 3:] * model.rate_scale
    is_usable = steps.has_rates & np.isfinite(rates[:, 0])
    felt, seen = rates[is_usable], steps.rates[is_usable]
    check = check_at(model.time_offset) if now.force_scale else None
    model = _with_best_rotation(model, felt, seen, check, steps.poses[-1, :, 2])
    bias = np.clip((felt - seen @ model.rotation.T).mean(axis=0), -_LARGEST_GYRO_BIAS, _LARGEST_GYRO_BIAS)
    model, new_gyro_miss = model._replace(gyro_bias=bias), _rms(felt - bias - seen @ model.rotation.T)
    if gyro_miss > max(_CLEARLY_BETTER * new_gyro_miss, GYRO_MISS):
        return model
    if check is None or new_gyro_miss > 1.2 * gyro_miss + _LEAST_RATE_NOISE:
        return None
    old, new = (_rms(check.misses(each.rotation * each.force_scale)) for each in (now, model))
    return model if old > max(_CLEARLY_BETTER * new, _FORCE_MISS) else None


def _best_offset(model: ImuModel, steps: Steps, imu: ImuBuffer) -> float:
    def best_of(offsets: Array, fewest: float) -> tuple[float, float]:
        misses = _misses_by_offset(model, steps, imu, offsets, fewest)
        return float(offsets[misses.argmin()]), float(misses.min())

    offset, miss = best_of(np.array([model.time_offset]), _FEWEST_STEPS)
    steps_a_second = len(steps.rates) * SECOND / (steps.stamps[-1] - steps.stamps[0])
    searches = (_NEAR_OFFSETS, 0.0, 1.0), (_FAR_OFFSETS, _FAR_SECONDS * steps_a_second, _FAR_MISS)
    for offsets, fewest, largest_miss in searches:
        rival, rival_miss = best_of(offsets, max(fewest, _FEWEST_STEPS))
        if rival_miss < min(_OFFSET_GAIN * miss, largest_miss):
            offset, miss = best_of(rival + np.linspace(-0.02, 0.02, 21), _FEWEST_STEPS)
    return offset


def _misses_by_offset(model: ImuModel, steps: Steps, imu: ImuBuffer, offsets: Array, fewest: float) -> Array:
    """The share of the turning that the best rotation leaves unexplained. Infinite with too few steps to compare."""
    felt = imu.means(steps.stamps + (offsets[:, None] * SECOND).astype(np.int64))[..., 3:] * model.rate_scale
    is_usable = (steps.has_rates & np.isfinite(felt[..., 0]))[..., None]
    counts = is_usable.sum(axis=1, keepdims=True)
    felt, seen = np.where(is_usable, felt, 0), np.where(is_usable, steps.rates, 0)
    felt, seen = (is_usable * (each - each.sum(axis=1, keepdims=True) / np.maximum(counts, 1)) for each in (felt, seen))
    rotations = nearest_rotation(felt.transpose(0, 2, 1) @ seen)
    left = ((felt - seen @ rotations.transpose(0, 2, 1)) ** 2).sum(axis=(1, 2))
    return np.where(counts.ravel() >= fewest, np.sqrt(left / ((seen**2).sum(axis=(1, 2)) + 1e-12)), np.inf)


def _with_best_rotation(
    model: ImuModel, felt: Array, seen: Array, check: AccelerationCheck | None, lidar_z: Array
) -> ImuModel:
    """Keeps the model's rotation unless the motion rules it out."""
    felt, seen = felt - felt.mean(axis=0), seen - seen.mean(axis=0)
    by_gyro, main_axis = nearest_rotation(felt.T @ seen), np.linalg.eigh(seen.T @ seen)[1][:, 2]
    rotations = np.array([model.rotation, *(by_gyro @ rotation_exp(main_axis * angle) for angle in _ANGLES)])
    squares = ((felt - seen @ rotations.transpose(0, 2, 1)) ** 2).sum(axis=2).mean(axis=1)
    # Neighbouring steps and windows share their errors, so each counts for less than one.
    costs = np.tile(len(seen) / 2 * squares / max(squares.min(), _LEAST_RATE_NOISE**2), (2, 1))
    mends_gyro = squares[0] > max(_CLEARLY_BETTER**2 * squares.min(), GYRO_MISS**2)
    signs = np.array([model.force_scale, -model.force_scale])
    if check:
        squares = (check.misses(signs[:, None, None, None] * rotations) ** 2).mean(axis=2)
        costs += len(check.starts) * squares / max(squares.min(), _LEAST_FORCE_NOISE**2)
        # On level ground, a reversed accelerometer feels like one that is turned half round, but for gravity.
        is_upside_down = check.up(signs[:, None, None, None] * rotations) @ lidar_z < 0
        is_upside_down[0, 0] = False
        costs += _UPSIDE_DOWN * is_upside_down
    is_plausible = costs < costs.min() + _PLAUSIBLE
    if is_plausible[0, 0]:
        return model
    which = int(not is_plausible[0].any())
    best = rotations[0 if is_plausible[which, 0] else costs[which].argmin()]
    cosines = (np.einsum("nij,ij->n", rotations[is_plausible[which]], best) - 1) / 2
    # Even a rotation that is open about the main axis mends a gyro that turns about the wrong one.
    if is_plausible[which, 0] or mends_gyro or cosines.min() > math.cos(_LOOSEST):
        return model._replace(rotation=best, force_scale=float(signs[which]))
    return model


def _rms(rows: Array) -> float:
    return math.sqrt(np.vdot(rows, rows) / len(rows))
