"""Fits the wheels' model to the LiDAR's motion, in spite of slip (equation W2 of docs/estimator.md)."""

from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from loopline_odometry.wheels import model as m
from loopline_odometry.wheels.model import WheelModel, along_and_across, design_matrix
from loopline_odometry.wheels.thresholds import CALIBRATION, FUSION
from loopline_shared.arrays import Array

_REACH = round(CALIBRATION.longest_latency / CALIBRATION.latency_spacing)
LATENCIES = np.arange(-_REACH, _REACH + 1) * CALIBRATION.latency_spacing  # seconds
_LATENCY_PRIOR = CALIBRATION.latency_prior_weight * np.log1p((LATENCIES / CALIBRATION.usual_latency) ** 2) / 2


class WheelStep(NamedTuple):
    """The LiDAR's mean motion over a short time, and what the wheels read."""

    seconds: float
    velocity: Array  # 3, m/s in the LiDAR frame
    rate: Array  # 3, rad/s in the LiDAR frame
    speeds: Array  # L x 2: the mean reading, forwards and left, at each of LATENCIES


class WheelFit(NamedTuple):
    """The best model, and how well it explains the steps."""

    model: WheelModel
    agreeing: float  # the share of the steps that it explains


def fit_wheels(steps: Sequence[WheelStep], present: WheelModel) -> WheelFit | None:
    """Gives the closer of a fresh fit and the present one refined, or None if the wheels mostly stood still."""
    _, velocities, rates, speeds = map(np.array, zip(*steps, strict=True))
    guess = _first_guess(velocities, speeds[:, _REACH])
    if guess is None:
        return None
    starts = [guess, present.parameters] if present.is_fitted else [guess]
    return min((_refined(start, velocities, rates, speeds) for start in starts), key=lambda fit: fit.model.sigma)


def _refined(parameters: Array, velocities: Array, rates: Array, speeds: Array) -> WheelFit:
    """Reweights and solves in turn. The arrays are the fields of N steps."""
    scale = float(np.linalg.norm(parameters))
    prior = np.diag(np.repeat([CALIBRATION.axis_sigma * scale, scale, CALIBRATION.lever_arm_sigma], 3) ** -2.0)
    lidar_speeds = np.linalg.norm(velocities, axis=1)
    travel = velocities / lidar_speeds[:, None]
    along = travel[:, :, None] * travel[:, None, :]
    for _ in range(CALIBRATION.passes):
        latency = _best_latency(velocities - np.cross(rates, parameters[m.LEVER_ARM]), speeds, parameters, travel)
        design = design_matrix(speeds[:, latency], rates)
        errors = ((velocities - design @ parameters) * travel).sum(axis=1)
        noise = _robust_sigma(errors)
        across = noise**2 + (FUSION.side_slip * lidar_speeds[:, None, None]) ** 2
        weights = 1 / (1 + (errors / (CALIBRATION.kernel_width * _robust_sigma(errors, CALIBRATION.core_share))) ** 4)
        weighted = weights[:, None, None] * (along / noise**2 + (np.eye(3) - along) / across) @ design
        covariance = np.linalg.inv(prior + np.einsum("nij,nik->jk", weighted, design))
        parameters = covariance @ np.einsum("nij,ni->j", weighted, velocities)

    errors = ((velocities - design @ parameters) * travel).sum(axis=1)
    agrees = np.abs(errors) < CALIBRATION.tolerance + CALIBRATION.tolerance_share * lidar_speeds
    model = WheelModel(parameters, covariance, float(LATENCIES[latency]), _robust_sigma(errors), is_fitted=True)
    if model.scale:
        drift = CALIBRATION.scale_drift * model.scale, CALIBRATION.direction_drift * model.scale
        covariance[m.FORWARD, m.FORWARD] += along_and_across(parameters[m.FORWARD] / model.scale, *drift)
    return WheelFit(model, float(agrees.mean()))


def _first_guess(velocities: Array, speeds: Array) -> Array | None:
    """Gives each axis as the median ratio of N x 3 velocities to the N x 2 readings that lie mostly along it."""
    sizes, parameters = np.abs(speeds), np.zeros(m.PARAMETERS)
    if not np.median(sizes.max(axis=1)):
        return None
    for axis, part in enumerate((m.FORWARD, m.LEFT)):
        if (is_along := sizes[:, axis] > sizes[:, 1 - axis]).any():
            parameters[part] = np.median(velocities[is_along] / speeds[is_along, axis, None], axis=0)
    return parameters if parameters.any() else None


def _best_latency(velocities: Array, speeds: Array, parameters: Array, travel: Array) -> int:
    """Gives an index into LATENCIES, for the base's N x 3 velocities and N x L x 2 readings.

    Each latency has a scale of its own, since while the vehicle gathers speed the two look alike.
    """
    axes = np.array([parameters[m.FORWARD], parameters[m.LEFT]])
    measured, read = (velocities * travel).sum(axis=1)[:, None], np.einsum("nla,na->nl", speeds, travel @ axes.T)
    scales = np.median(read / np.where(measured == 0, np.inf, measured), axis=0)
    errors = read / np.where(scales == 0, np.inf, scales) - measured
    width = CALIBRATION.kernel_width * _robust_sigma(errors[:, np.median(np.abs(errors), axis=0).argmin()])
    costs = CALIBRATION.kernel_width**2 * errors**2 / (width**2 + errors**2)
    # What a wrong latency gains by chance grows with the root of the number of steps.
    return int((costs.sum(axis=0) + np.sqrt(len(costs)) * _LATENCY_PRIOR).argmin())


def _robust_sigma(errors: Array, share: float = 0.5) -> float:
    """Gives the sigma of normal errors whose smallest `share` are as large as these."""
    sigma = float(np.quantile(np.abs(errors), share)) / NormalDist().inv_cdf((1 + share) / 2)
    return max(sigma, CALIBRATION.least_noise)
