"""Finds the directions that a scene does not constrain, and removes the false constraint that noise puts on them."""

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.kernels.normal_equations import least_share, sum_of_squares
from loopline_shared.kernels.residuals import ROTATION, TRANSLATION, drop_glancing
from loopline_shared.registration.thresholds import DEGENERACY

_ROTATION_BLOCK, _TRANSLATION_BLOCK = 0, 1


def normal_equations(rows: Array) -> tuple[Array, list[Array]]:
    """Builds the normal equations (equation 15 of docs/estimator.md), and finds degenerate directions (equation 18).

    `rows` is (N, ROW), as in kernels/residuals.py. Weak directions are projected out of its glancing rows, in place.

    Returns a (ROW, ROW) matrix, with H in its first 12 rows and columns and b in its last column, and the degenerate
    directions of translation, as (3,) unit vectors along the map's axes.
    """
    normal = sum_of_squares(rows)
    weak_rotation = DEGENERACY.weak_share * DEGENERACY.rotation_factor
    if least_share(normal, ROTATION) >= weak_rotation and least_share(normal, TRANSLATION) >= DEGENERACY.weak_share:
        return normal, []

    information, axes = np.linalg.eigh(np.array([normal[:3, :3], normal[3:6, 3:6]]))
    weak = np.argwhere(information < information[:, 2:] * [[weak_rotation], [DEGENERACY.weak_share]])
    degenerate_directions = []
    for block, index in weak:
        axis = axes[block, :, index].copy()
        if block == _ROTATION_BLOCK:
            drop_glancing(rows, ROTATION, axis, DEGENERACY.rotation_cosine)
        else:
            remaining = drop_glancing(rows, TRANSLATION, axis, DEGENERACY.translation_cosine)
            if remaining < DEGENERACY.degenerate_share * information[_TRANSLATION_BLOCK, 2]:
                degenerate_directions.append(axis)
    return sum_of_squares(rows), degenerate_directions
