"""Describes a simulated world as boxes."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from loopline_shared.arrays import Array

CENTRE, HALF_SIZE, AXES, REFLECTANCE, VELOCITY = 0, 3, 6, 15, 16  # where each starts in a box's row
ROW = 19


@dataclass
class World:
    """Holds boxes, each with a reflectance and a constant velocity."""

    _rows: list[Array] = field(default_factory=list)

    def box(
        self,
        centre: ArrayLike,
        size: ArrayLike,
        reflectance: float,
        yaw: float = 0.0,
        pitch: float = 0.0,
        velocity: ArrayLike = (0, 0, 0),
    ) -> None:
        """Adds a box that is at `centre` at time 0. Vectors (3) are in metres or m/s, and angles in radians."""
        axes = Rotation.from_euler("ZY", [yaw, pitch]).as_matrix().T.ravel()
        self._rows.append(np.concatenate([centre, np.divide(size, 2), axes, [reflectance], velocity]))

    def at(self, time: float) -> Array:
        """Returns the boxes at `time` seconds, as N x ROW in the world frame."""
        rows = np.array(self._rows)
        rows[:, CENTRE : CENTRE + 3] += time * rows[:, VELOCITY:]
        return rows
