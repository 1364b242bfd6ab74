"""Takes range and incidence out of intensity. Sensors differ in how much of that they do, so the law is learnt."""

import numpy as np

from loopline_shared.arrays import Array

_DARKEST = 0.01  # keeps noise near zero from dominating the logarithm
_MEMORY = 0.95


class IntensityCalibration:
    """log intensity = c0 + c1 log range + c2 log^2 range + c3 log cos incidence + log reflectance."""

    def __init__(self) -> None:
        self._law: Array = np.zeros(4)
        self._normal = np.zeros((5, 5))

    def reflectance(self, intensity: Array, ranges: Array, cosines: Array) -> Array:
        """The logarithm, with 0 for the scene's usual surface. Also refines the law."""
        log_range = np.log(ranges / 10)
        rows = np.array(
            [np.ones(len(ranges)), log_range, log_range**2, np.log(cosines + 0.02), np.log(intensity + _DARKEST)]
        )
        remembered = _MEMORY * self._normal
        for _ in range(1 if remembered[0, 0] else 8):
            weights = 1 / (1 + ((rows[4] - self._law @ rows[:4]) / 0.2) ** 2)  # paint must not bend the law
            self._normal = remembered + (rows * weights) @ rows.T
            self._law = np.linalg.solve(self._normal[:4, :4] + 1e-3 * np.eye(4), self._normal[:4, 4])
        return rows[4] - self._law @ rows[:4]
