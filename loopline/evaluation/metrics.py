"""Computes ATE and RPE as evo defines them, and drift as KITTI's benchmark does."""

import numpy as np
from scipy.spatial.transform import Rotation

from loopline.evaluation.pairing import Pair
from loopline.thresholds import EVALUATION
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import fit_rigidly


def aligned(pair: Pair) -> Pair:
    """Aligns the estimate rigidly to the truth, by least squares on the positions."""
    return Pair(pair.truth, fit_rigidly(pair.truth[:, :3, 3], pair.estimate[:, :3, 3]) @ pair.estimate)


def absolute_errors(pair: Pair) -> Array:
    return np.linalg.norm(pair.truth[:, :3, 3] - pair.estimate[:, :3, 3], axis=1)


def relative_errors(pair: Pair, starts: Array, ends: Array) -> tuple[Array, Array]:
    """Returns the errors in metres and degrees of the motions from poses `starts` to poses `ends` (M indices each)."""
    true_motion, estimated_motion = (np.linalg.inv(poses[starts]) @ poses[ends] for poses in pair)
    errors = np.linalg.inv(true_motion) @ estimated_motion
    return np.linalg.norm(errors[:, :3, 3], axis=1), np.degrees(Rotation.from_matrix(errors[:, :3, :3]).magnitude())


def travelled(poses: Array) -> Array:
    """Returns the metres travelled up to each of `poses` (N x 4 x 4)."""
    return np.append(0, np.linalg.norm(np.diff(poses[:, :3, 3], axis=0), axis=1).cumsum())


def drifts(pair: Pair) -> dict[int, tuple[Array, Array]]:
    """Returns, for each length that fits, every stretch's error in percent and in degrees per 100 m."""
    distances = travelled(pair.truth)
    found = {}
    starts = np.arange(0, len(distances), EVALUATION.drift_stride)
    for length in EVALUATION.drift_lengths:
        ends = distances.searchsorted(distances[starts] + length, "right")
        fits = ends < len(distances)
        if fits.any():
            metres, degrees = relative_errors(pair, starts[fits], ends[fits])
            found[length] = 100 * metres / length, 100 * degrees / length
    return found


def summarise(pair: Pair) -> dict[str, float | None]:
    errors = absolute_errors(pair)
    steps = np.arange(len(pair.truth))
    metres, degrees = relative_errors(pair, steps[:-1], steps[1:])
    drift = [float(np.concatenate(each).mean()) for each in zip(*drifts(pair).values(), strict=True)]
    return {
        "pairs": len(errors),
        "length_m": float(travelled(pair.truth)[-1]),
        "ate_rmse_m": _rms(errors),
        "ate_mean_m": float(errors.mean()),
        "ate_median_m": float(np.median(errors)),
        "ate_max_m": float(errors.max()),
        "rpe_rmse_m": _rms(metres),
        "rpe_rmse_deg": _rms(degrees),
        "drift_percent": drift[0] if drift else None,
        "drift_deg_per_100m": drift[1] if drift else None,
    }


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))
