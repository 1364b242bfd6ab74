"""Defines what refinement adds to the trajectory and to the beam intrinsics (equation D1 of docs/estimator.md)."""

from typing import NamedTuple

import numpy as np

from loopline_odometry.calibration.kernels.beams import AZIMUTH_HARMONICS, ELEVATION_HARMONICS, OFFSETS, SECTOR_WAVES
from loopline_shared.arrays import Array


class Correction(NamedTuple):
    """Holds small changes of the LiDAR's pose at K knots, between which they are linear in time, and of B beams."""

    poses: Array  # (K, 6): a rotation about the LiDAR in radians, and a translation in metres, both in map axes
    intrinsics: Array  # (OFFSETS + 3 B,), laid out as in odometry's calibration/kernels/beams.py

    @classmethod
    def none(cls, knots: int, beams: int) -> "Correction":
        return cls(np.zeros((knots, 6)), np.zeros(OFFSETS + 3 * beams))

    def vector(self) -> Array:
        """Returns all unknowns in one vector: the poses, knot by knot, and then the intrinsics."""
        return np.concatenate([self.poses.ravel(), self.intrinsics])

    def with_vector(self, vector: Array) -> "Correction":
        """Returns the correction of the same size whose unknowns are `vector`."""
        return Correction(vector[: self.poses.size].reshape(-1, 6), vector[self.poses.size :])

    def tables(self) -> tuple[Array, Array, Array]:
        """Returns the poses (K, 6), the offsets by beam (B, 3) and those by sector (sectors, 2), for the kernels."""
        elevations = SECTOR_WAVES[:, 2:] @ self.intrinsics[ELEVATION_HARMONICS]
        azimuths = SECTOR_WAVES @ self.intrinsics[AZIMUTH_HARMONICS]
        return self.poses, self.intrinsics[OFFSETS:].reshape(-1, 3), np.column_stack([elevations, azimuths])


def by_intrinsics(by_beam: Array, by_sector: Array, waves: Array = SECTOR_WAVES) -> Array:
    """Converts derivatives by the last two of `Correction.tables` to derivatives by the intrinsics."""
    return np.concatenate([by_sector[:, 1] @ waves, by_sector[:, 0] @ waves[:, 2:], by_beam.ravel()])
