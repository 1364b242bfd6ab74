"""Removes the effects of range and incidence from intensity (equation 17 of docs/estimator.md)."""

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.pointcloud.thresholds import INTENSITY_LAW


class IntensityCalibration:
    """Fits a sensor's intensity law online, since sensors differ in how much they compensate.

    log intensity = c0 + c1 log range + c2 log^2 range + c3 log cos incidence + log reflectance
    """

    def __init__(self) -> None:
        self._law: Array = np.zeros(4)  # c0 to c3
        self._normal = np.zeros((5, 5))  # the normal equations of the points so far

    def reflectance(self, intensity: Array, ranges: Array, cosines: Array) -> Array:
        """Refines the law, and returns each point's log reflectance, (N,), which is 0 for the usual surface.

        intensity: (N,), from 0 to 1.
        ranges: (N,), metres.
        cosines: (N,), of the angle of incidence.
        """
        log_range, log_cosine = _logarithms(ranges, cosines)
        log_intensity = np.log(intensity + INTENSITY_LAW.intensity_floor)
        terms = np.array([np.ones(len(ranges)), log_range, log_range**2, log_cosine, log_intensity])
        self._refine(terms)
        return self._residuals(terms)

    def usual_intensity(self, ranges: Array, cosines: Array) -> Array:
        """Returns what the usual surface gives by the present law, (N,), with the floor that the law adds."""
        constant, by_range, by_square, by_cosine = self._law.tolist()
        log_range, log_cosine = _logarithms(ranges, cosines)
        return np.exp(constant + (by_range + by_square * log_range) * log_range + by_cosine * log_cosine)

    def _refine(self, terms: Array) -> None:
        """Refits the law by reweighted least squares. `terms` is (5, N): four regressors, then log intensity."""
        earlier = INTENSITY_LAW.forgetting_factor * self._normal
        is_first = earlier[0, 0] == 0
        for _ in range(INTENSITY_LAW.first_iterations if is_first else 1):
            weights = 1 / (1 + (self._residuals(terms) / INTENSITY_LAW.cauchy_width) ** 2)
            self._normal = earlier + (terms * weights) @ terms.T
            self._law = np.linalg.solve(self._normal[:4, :4] + INTENSITY_LAW.ridge * np.eye(4), self._normal[:4, 4])

    def _residuals(self, terms: Array) -> Array:
        return terms[4] - self._law @ terms[:4]


def _logarithms(ranges: Array, cosines: Array) -> tuple[Array, Array]:
    return np.log(ranges / INTENSITY_LAW.reference_range), np.log(cosines + INTENSITY_LAW.cosine_floor)
