"""Fits how range, incidence and beam change the intensity of one and the same spot."""

import numpy as np

from loopline.dense.fusion.kernels.thresholds import GAIN, TILE
from loopline.dense.fusion.kernels.voxels import Gains
from loopline.dense.fusion.thresholds import INTENSITY
from loopline_shared.arrays import Array


def fit_gains(samples: Array, intensity: Array) -> Gains:
    """Fits intensity = reflectance of the cell x three gains, by iterative proportional fitting.

    samples: (N, 4): each point's cell, and its bins of range, incidence and elevation.
    intensity: (N,). The gains average 1 over the samples, so a calibrated intensity has the sensor's own scale.

    Each cell has a reflectance of its own, so dark roads nearby and bright walls far off are not taken for a law.
    """
    gains = [np.ones(size) for size in (GAIN.ranges, GAIN.cosines + 1, TILE.elevations)]
    if intensity.any():
        cells, *bins = np.ascontiguousarray(samples.T, np.intp)
        prior, gain = INTENSITY.prior_samples * intensity.mean(), np.ones(len(cells))
        by_cell = np.bincount(cells, intensity)
        measured = [np.bincount(each, intensity, len(table)) for each, table in zip(bins, gains, strict=True)]
        for _ in range(INTENSITY.rounds):
            for factor, each in enumerate(bins):
                reflectance = by_cell / (np.bincount(cells, gain) + 1e-12)
                gain /= gains[factor][each]
                expected = np.bincount(each, reflectance[cells] * gain, len(gains[factor]))
                gains[factor] = (measured[factor] + prior) / (expected + prior)
                gain *= gains[factor][each]
        gains[0] = _held_beyond_samples(gains[0], np.bincount(bins[0], minlength=GAIN.ranges)) / gain.mean()
    return Gains(*(table.astype(np.float32) for table in gains))


def _held_beyond_samples(gains: Array, counts: Array) -> Array:
    """Gives the bins of range that have few samples the gain of their neighbours."""
    known = np.flatnonzero(counts >= min(INTENSITY.prior_samples, counts.max()))
    return np.interp(np.arange(len(gains)), known, gains[known])
