"""How much calibrated intensity changes along scan lines (Huang et al.; equation C5 of docs/estimator.md)."""

import numpy as np

from loopline_odometry.variants.features.kernels.lines import incidence, reflectance_steps
from loopline_odometry.variants.features.thresholds import SALIENCY
from loopline_shared.arrays import Array
from loopline_shared.pointcloud.intensity_calibration import IntensityCalibration


def intensity_saliency(points: Array, ranges: Array, intensity: Array, calibration: IntensityCalibration) -> Array:
    """Refines the calibration, and gives each point's step in reflectance. From 1 on, that alone makes an edge.

    The N x 3 points, their ranges and their intensities are in the order of their scan lines.
    """
    intensity = np.nan_to_num(intensity).clip(0, 1)
    cosines = incidence(points)
    sample = np.arange(0, len(points), len(points) // SALIENCY.fitted_points + 1)
    sample = sample[
        (intensity[sample] > 0) & (ranges[sample] > SALIENCY.nearest) & (ranges[sample] < SALIENCY.farthest)
    ]
    if len(sample) < SALIENCY.fewest_fitted:
        return np.zeros(len(points), np.float32)
    calibration.reflectance(intensity[sample], ranges[sample], cosines[sample])
    usual = calibration.usual_intensity(np.nan_to_num(ranges).clip(SALIENCY.nearest, SALIENCY.farthest), cosines)
    return reflectance_steps(intensity, usual, SALIENCY.step, SALIENCY.least_intensity_step)
