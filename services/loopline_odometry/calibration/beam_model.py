"""A LiDAR's beams, as told apart by elevation alone, and their corrections (equation 7 of docs/estimator.md)."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from loopline_odometry.calibration.kernels.beams import (
    AZIMUTH_HARMONICS,
    ELEVATION,
    ELEVATION_HARMONICS,
    OFFSETS,
    SECTOR_WAVES,
    correct_points,
)
from loopline_odometry.calibration.thresholds import BEAMS
from loopline_odometry.preprocessing.sweep import Sweep
from loopline_shared.arrays import Array
from loopline_shared.messages import Calibration


class Beams(NamedTuple):
    """Which beam a point belongs to. Where beams cannot be told apart, all points count as of one."""

    table: Array = np.zeros(1, np.int64)  # the beam of each sine of elevation, evenly from -1 to 1
    sines: Array = np.zeros(1)  # of each beam's elevation, rising


@dataclass(frozen=True)
class BeamModel:
    """The beams and their intrinsics."""

    beams: Beams
    intrinsics: Array  # laid out as in kernels/beams.py

    @classmethod
    def of(cls, beams: Beams, elevation_correction: float) -> "BeamModel":
        """Makes one that only adds the same radians to every elevation."""
        intrinsics = np.zeros(OFFSETS + 3 * len(beams.sines))
        intrinsics[OFFSETS + ELEVATION :: 3] = elevation_correction
        return cls(beams, intrinsics)

    @classmethod
    def saved(cls, calibration: Calibration) -> "BeamModel":
        """Makes the one that a run ended with."""
        return cls(Beams(calibration.beam_table.astype(np.int64), calibration.beam_sines), calibration.beam_intrinsics)

    @cached_property
    def offsets(self) -> Array:
        """Beams x 3, lowest beam first: radians of elevation and of azimuth, and metres of range."""
        return self.intrinsics[OFFSETS:].reshape(-1, 3)

    def corrected(self, sweep: Sweep) -> Sweep:
        if self._is_neutral:
            return sweep
        return sweep._replace(points=correct_points(sweep.points, self.beams.table, self.offsets, self._by_sector))

    @cached_property
    def _is_neutral(self) -> bool:
        return not self.intrinsics.any()

    @cached_property
    def _by_sector(self) -> Array:
        elevations = SECTOR_WAVES[:, 2:] @ self.intrinsics[ELEVATION_HARMONICS]
        return np.column_stack([elevations, SECTOR_WAVES @ self.intrinsics[AZIMUTH_HARMONICS]])


def find_beams(points: Array) -> Beams:
    """Finds the beams of N x 3 points in the LiDAR frame, which may come in any order.

    Beams show as narrow peaks of elevation. A Livox has none, and deskewing smears them.
    """
    sines = points[:, 2] / (np.sqrt(np.einsum("ij,ij->i", points, points)) + 1e-9)
    bins = np.clip(((sines + 1) / 2 * BEAMS.table_size).astype(int), 0, BEAMS.table_size - 1)
    counts = np.bincount(bins, minlength=BEAMS.table_size)
    is_peak = counts > BEAMS.least_density * len(points) / (np.ptp(bins) + 1)
    starts, ends = np.flatnonzero(np.diff(is_peak, prepend=False, append=False)).reshape(-1, 2).T
    is_narrow = (ends - starts).max() * 2 / BEAMS.table_size <= BEAMS.widest_peak
    if not is_narrow or counts[is_peak].sum() < BEAMS.least_share_in_peaks * len(points):
        return Beams()
    peaks = np.searchsorted((ends[:-1] + starts[1:]) / 2, np.arange(BEAMS.table_size) + 0.5)
    table = peaks // math.ceil(len(starts) / BEAMS.most_beams)
    return Beams(table, np.bincount(table[bins], sines) / np.bincount(table[bins]))
