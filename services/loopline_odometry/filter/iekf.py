"""The iterated error-state Kalman update, on the 12 sweep parameters (equations 10, 20 and 21 of docs/estimator.md)."""

import math
from typing import NamedTuple

import numpy as np

from loopline_odometry.filter import state as s
from loopline_odometry.filter.prediction import Prediction
from loopline_odometry.filter.state import Belief, State
from loopline_odometry.filter.thresholds import UPDATE
from loopline_odometry.kernels.kalman import jacobian_of_sweep, kalman_step, posterior_covariance, projected
from loopline_odometry.local_map.interface import LinearSystem, LocalMap, SearchWidth
from loopline_shared.arrays import Array
from loopline_shared.kernels import residuals
from loopline_shared.kernels.residuals import PARAMETERS

# Where each part sits among the sweep parameters.
_ROTATION = slice(residuals.ROTATION, residuals.ROTATION + 3)
_TRANSLATION = slice(residuals.TRANSLATION, residuals.TRANSLATION + 3)
_VELOCITY = slice(residuals.VELOCITY, residuals.VELOCITY + 3)


class Update(NamedTuple):
    """The outcome of registering one sweep from one prediction."""

    prediction: Prediction
    belief: Belief  # the posterior
    system: LinearSystem  # of the last iteration
    jacobian: Array  # PARAMETERS x SIZE, from sweep_jacobian


class Filter:
    """The default estimator. The papers' estimators override `accept` and `reset`."""

    def update(self, prediction: Prediction, local_map: LocalMap, least_information: float = 0.0) -> Update:
        """Registers the local map's current sweep. It changes nothing, so one scan may be tried several times.

        Along a free direction with less than `least_information`, in 1/m2, the sweep is not listened to at all.
        """
        jacobian = sweep_jacobian(prediction)
        covariance = np.ascontiguousarray(prediction.covariance)
        cross_covariance, prior = projected(jacobian, covariance)
        search = _first_search(prior)
        state = prediction.state
        parameters = np.zeros(PARAMETERS)
        for _ in range(UPDATE.most_iterations):
            system = self.linearise(prediction, state, local_map, search)
            augmented = _without_faint(system, least_information) if least_information else system.augmented
            error, step, weight = kalman_step(augmented, prior, cross_covariance, parameters)
            state = prediction.state.corrected(error)
            narrower = _narrowed(search, step)
            if narrower is None:
                break
            search = narrower
        posterior = Belief(state, posterior_covariance(covariance, cross_covariance, weight))
        return Update(prediction, posterior, system, jacobian)

    def linearise(self, prediction: Prediction, state: State, local_map: LocalMap, search: SearchWidth) -> LinearSystem:
        """Matches the sweep, deskewed anew by this iteration's state."""
        return local_map.linearise(prediction.poses(state), search)

    def accept(self, update: Update, seconds: float, local_map: LocalMap) -> Belief:
        """Gives the belief to go on from, once an update has been accepted."""
        return update.belief

    def reset(self) -> None:
        """Forgets earlier scans, after one that had no update."""


def sweep_jacobian(prediction: Prediction) -> Array:
    """Gives the PARAMETERS x SIZE Jacobian of the sweep parameters by the error state (equation 10)."""
    has_rates = prediction.imu.rates is not None
    return jacobian_of_sweep(prediction.state.vector, prediction.end_rate, has_rates, len(prediction.covariance))


def _without_faint(system: LinearSystem, least_information: float) -> Array:
    """Gives the system's 13 x 13 matrix with its faint free directions projected out."""
    augmented = system.augmented
    for direction in system.free_directions:
        if direction @ augmented[_TRANSLATION, _TRANSLATION] @ direction < least_information:
            projector = np.eye(PARAMETERS + 1)
            projector[_TRANSLATION, _TRANSLATION] = projector[_VELOCITY, _VELOCITY] = s.tangent_projector(direction)
            augmented = projector @ augmented @ projector
    return augmented


def _first_search(prior: Array) -> SearchWidth:
    """Makes the search as wide as the prior, a PARAMETERS x PARAMETERS covariance, is uncertain."""
    translation = math.sqrt(abs(s.variance_of(prior, _TRANSLATION)) / 3)
    rotation = math.sqrt(abs(s.variance_of(prior, _ROTATION)) / 3)
    return SearchWidth(min(translation, UPDATE.widest_translation), min(rotation, UPDATE.widest_rotation), rematch=True)


def _narrowed(search: SearchWidth, step: Array) -> SearchWidth | None:
    """Narrows the search as fast as the steps in the sweep parameters shrink. Gives None once they have converged."""
    rotation = math.hypot(*step[_ROTATION].tolist())
    translation = math.hypot(*step[_TRANSLATION].tolist())
    change = translation + UPDATE.typical_range * rotation
    width = search.translation + UPDATE.typical_range * search.rotation
    if change < UPDATE.converged_step and width < UPDATE.converged_width:
        return None
    return SearchWidth(
        _next_width(search.translation, translation),
        _next_width(search.rotation, rotation),
        rematch=change > UPDATE.rematch_step or search.translation > UPDATE.rematch_width,
    )


def _next_width(width: float, step: float) -> float:
    return max(min(UPDATE.least_narrowing * width, UPDATE.width_per_step * step), width / UPDATE.most_narrowing)
