"""Tries other motions when a scan does not fit where it was predicted."""

from collections.abc import Callable, Iterator

import numpy as np

from loopline_odometry.filter import state as s
from loopline_odometry.filter.iekf import Update
from loopline_odometry.filter.state import Belief, State
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import UP, rotation_between, rotation_log, separation

_CLEARLY_BETTER = 1.15
_CONFIRMATIONS = 4  # trials that end at the best pose so far, which settles it
_TURN = 0.15  # radians
_SHIFTS = (1.0, -1.0, 2.2, -2.2)  # metres


def recover(
    first: Update,
    before: Belief,
    earlier: State,
    seconds: float,
    good_enough: float,
    attempt: Callable[[Belief], Update],
) -> Update:
    """`before` is the belief at the previous scan and `earlier` the state at the one before that.

    `attempt` registers the scan from a belief whose turn rate and velocity are taken as constant.
    """
    covariance = before.covariance.copy()
    for part, sigma in ((s.VELOCITY, 0.5), (s.RATE_CORRECTION, 0.05)):
        covariance[part] = covariance[:, part] = 0
        covariance[part, part] = (sigma / seconds) ** 2 * np.eye(3)
    best, bar = first, first.system.fitness.score * (_CLEARLY_BETTER + first.system.chance)
    confirmations = 0
    for turn, shift in _motions(first, before.state, earlier):
        trial = attempt(
            Belief(before.state._replace(rate_correction=turn / seconds, velocity=shift / seconds), covariance)
        )
        if trial.system.fitness.score > bar:
            best, bar = trial, trial.system.fitness.score * 1.03
            confirmations = 0
            if bar > good_enough:
                break
        metres, radians = separation(trial.belief.state.world_from_lidar, best.belief.state.world_from_lidar)
        confirmations += metres < 0.05 and radians < 0.005
        if confirmations >= _CONFIRMATIONS:
            break
    return best


def _motions(first: Update, before: State, earlier: State) -> Iterator[tuple[Array, Array]]:
    """Likeliest first. Scans that were kept by distance come at uneven times but in even steps."""
    last_turn, last_shift = rotation_log(earlier.rotation.T @ before.rotation), before.position - earlier.position
    none, predicted = np.zeros(3), first.prediction.state
    yield last_turn, last_shift
    yield none, last_shift
    yield none, none
    yield -last_turn, last_shift  # a rig that balances or is carried rocks back
    turn, shift = none, last_shift
    if first.prediction.readings.rates is not None:
        turn, shift = rotation_log(before.rotation.T @ predicted.rotation), predicted.position - before.position
    axes = rotation_between(UP, -before.gravity @ before.rotation).T[::-1]  # up first
    yield from ((turn + angle * axis, shift) for axis in axes for angle in (_TURN, -_TURN))
    yield from ((turn + angle * axes[0], shift) for angle in (2.3 * _TURN, -2.3 * _TURN))
    weakest = np.linalg.eigh(first.system.fitness.agreeing)[1][:, 0]
    yield from ((turn, shift + metres * weakest) for metres in _SHIFTS)
