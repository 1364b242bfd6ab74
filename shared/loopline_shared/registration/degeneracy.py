"""Finds the directions that a scene does not constrain, and keeps noise from seeming to."""

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.kernels.residuals import ROTATION, TRANSLATION, drop_glancing

_SUSPECT = 0.03  # of the best-held direction's information
_UNHELD = 0.004
_SQUARELY = 0.3  # the least cosine between a normal and a weak direction


def normal_equations(rows: Array) -> tuple[Array, list[Array]]:
    """The rows' normal equations, and the directions of translation that nothing holds. Changes the rows."""
    normal = (rows.T @ rows).astype(np.float64)
    strengths, axes = np.linalg.eigh(np.array([normal[:3, :3], normal[3:6, 3:6]]))
    suspects = np.argwhere(strengths < _SUSPECT * strengths[:, 2:] * [[0.1], [1]])
    degenerate_directions = []
    for block, index in suspects:
        axis = axes[block, :, index].copy()
        left = drop_glancing(rows, (ROTATION, TRANSLATION)[block], axis, _SQUARELY if block else _SQUARELY / 2)
        if block and left < _UNHELD * strengths[1, 2]:
            degenerate_directions.append(axis)
    return (rows.T @ rows).astype(np.float64) if len(suspects) else normal, degenerate_directions
