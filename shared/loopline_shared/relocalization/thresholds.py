"""The thresholds of the drift model and of its gate (equation L1 of docs/estimator.md)."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class DriftThresholds:
    """Says how fast odometry drifts, and how large a correction that makes plausible."""

    rotation: float = 1e-4  # radians per root metre: drift that the filter cannot see, as its map drifts with it
    translation: float = 2e-3  # metres per root metre: the same, for translation
    correlation_length: float = 100.0  # metres: over longer paths, systematic errors outgrow a random walk
    least_rotation_sigma: float = math.radians(0.5)  # radians: allowed however short the path is
    least_translation_sigma: float = 0.1  # metres: allowed however short the path is
    horizontal_share: float = 0.003  # of the path's length: systematic drift grows in proportion to it
    vertical_share: float = 0.001  # of the path's length: tighter, or the floors of a car park would merge
    most_scale: float = 6.0  # times the usual drift: that of badly aimed beams with no calibration
    scale_ramp: tuple[float, float] = (
        400.0,
        1500.0,
    )  # metres from which that is believed: over a storey's lap
    gate: float = 5.0  # Mahalanobis distance of a six-dimensional error: drift does not explain a larger one


DRIFT = DriftThresholds()
