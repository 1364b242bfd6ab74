"""How far the wheels may have led the position astray (equation W6 of docs/estimator.md)."""

import math

import numpy as np

from loopline_odometry.wheels import model as m
from loopline_odometry.wheels.model import WheelModel, along_and_across
from loopline_shared.arrays import Array


class WheelDrift:
    """Sums the errors since a scan last constrained the position. All vectors are in world axes.

    The filter cannot keep them: a tunnel's axis wavers from scan to scan, so its walls seem to measure the distance.
    """

    def __init__(self) -> None:
        self._way = np.zeros(3)  # metres along the free directions
        self._independent = np.zeros((3, 3))

    def advance(self, step: Array) -> None:
        """Adds a step (3, metres), which is as wrong as the scale."""
        self._way = self._way + step

    def widen(self, covariance: Array) -> None:
        """Adds a 3 x 3 covariance that has nothing to do with the scale."""
        self._independent = self._independent + covariance

    def shortfall(self, model: WheelModel, free: Array, known: Array) -> Array:
        """Gives what a 3 x 3 position covariance lacks of this drift, along K x 3 unit vectors."""
        drift, metres = self._independent, math.hypot(*self._way)
        if metres and model.scale:
            axis, relative = model.parameters[m.FORWARD] / model.scale, model.covariance[m.FORWARD, m.FORWARD]
            along = axis @ relative @ axis
            sigmas = np.sqrt(np.abs([along, (relative.trace() - along) / 2])) * metres / model.scale
            drift = drift + along_and_across(self._way / metres, *sigmas)
        lacking, axes = np.linalg.eigh(free @ (drift - known) @ free.T)
        return free.T @ (axes * np.maximum(lacking, 0)) @ axes.T @ free
