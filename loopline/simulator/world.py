"""A world of boxes."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from loopline_shared.arrays import Array

CENTRE, HALF_SIZE, AXES, REFLECTANCE, VELOCITY = 0, 3, 6, 15, 16
ROW = 19


@dataclass
class World:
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
        """A box that moves is at `centre` at time 0."""
        axes = Rotation.from_euler("ZY", [yaw, pitch]).as_matrix().T.ravel()
        self._rows.append(np.concatenate([centre, np.divide(size, 2), axes, [reflectance], velocity]))

    def at(self, time: float) -> Array:
        """One row for each box."""
        rows = np.array(self._rows)
        rows[:, CENTRE : CENTRE + 3] += time * rows[:, VELOCITY:]
        return rows
