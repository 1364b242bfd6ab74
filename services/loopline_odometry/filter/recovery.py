"""Tracking recovery: tries other motions when a scan does not fit where it was predicted."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from loopline_odometry.filter import state as s
from loopline_odometry.filter.iekf import Update
from loopline_odometry.filter.state import Belief, State
from loopline_odometry.filter.thresholds import RECOVERY, TRACKING
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import UP, rotation_between, rotation_log, separation


def recover(
    first: Update,
    before: Belief,
    earlier: State,
    seconds: float,
    good_enough: float,
    attempt: Callable[[Belief], Update],
) -> Update:
    """Gives the update with the clearly best score, which may still be `first`.

    `before` is the belief at the previous scan and `earlier` the state at the one before that. `attempt` registers
    the scan from a belief whose rate and velocity are taken as constant. A score of `good_enough` ends the search.
    """
    covariance = before.covariance.copy()
    for part, sigma in ((s.VELOCITY, RECOVERY.translation_sigma), (s.RATE_CORRECTION, RECOVERY.rotation_sigma)):
        covariance[part] = covariance[:, part] = 0
        covariance[part, part] = (sigma / seconds) ** 2 * np.eye(3)
    best = first
    score_to_beat = first.system.fitness.score * (RECOVERY.better_than_first + first.system.score_variability)
    confirmations = 0
    for rotation, translation in _motions(first, before.state, earlier):
        state = before.state._replace(rate_correction=rotation / seconds, velocity=translation / seconds)
        update = attempt(Belief(state, covariance))
        if update.system.fitness.score > score_to_beat:
            best, confirmations = update, 0
            score_to_beat = update.system.fitness.score * RECOVERY.better_than_best
            if score_to_beat > good_enough:
                break
        metres, radians = separation(update.belief.state.world_from_lidar, best.belief.state.world_from_lidar)
        if metres < RECOVERY.same_translation and radians < RECOVERY.same_rotation:
            confirmations += 1
        if confirmations >= RECOVERY.confirmations:
            break
    return best


def motion_over_missing_scans(before: State, after: State, seconds: float) -> tuple[State, float] | None:
    """Explains a long step by scans that are missing, if it goes on the way that the rig was going.

    Gives the state with the steady motion that this implies, and the seconds that the step then took. Where a folder's
    times were made up, such a step looks like a leap in speed, which would deskew the sweep wrongly.
    """
    speed = math.hypot(*before.velocity)
    step = after.position - before.position
    intervals = float(step @ before.velocity) / (speed**2 * seconds + 1e-9)
    if not (speed > TRACKING.confident_velocity and RECOVERY.fewest_missing < intervals < RECOVERY.most_missing):
        return None
    true_seconds = seconds * intervals
    rotation = rotation_log(before.rotation.T @ after.rotation)
    return before._replace(velocity=step / true_seconds, rate_correction=rotation / true_seconds), true_seconds


def _motions(first: Update, before: State, earlier: State) -> Iterator[tuple[Array, Array]]:
    """Yields rotation vectors in the IMU frame with translations in the world, the likeliest first."""
    # Scans that were kept by distance come at uneven times but in even steps.
    last_rotation = rotation_log(earlier.rotation.T @ before.rotation)
    last_translation = before.position - earlier.position
    zero = np.zeros(3)
    yield last_rotation, last_translation
    yield zero, last_translation
    yield zero, zero
    yield -last_rotation, last_translation  # a rig that balances or is carried rocks back

    rotation, translation = zero, last_translation
    if first.prediction.imu.rates is not None:
        predicted = first.prediction.state
        rotation = rotation_log(before.rotation.T @ predicted.rotation)
        translation = predicted.position - before.position
    axes = rotation_between(UP, -before.gravity @ before.rotation).T[::-1]  # up first
    for axis in axes:
        for angle in (RECOVERY.rotation_step, -RECOVERY.rotation_step):
            yield rotation + angle * axis, translation
    wide_yaw = RECOVERY.wide_yaw_steps * RECOVERY.rotation_step
    for angle in (wide_yaw, -wide_yaw):
        yield rotation + angle * axes[0], translation
    weakest = np.linalg.eigh(first.system.fitness.agreeing)[1][:, 0]
    for metres in RECOVERY.translations:
        yield rotation, translation + metres * weakest
