"""The seam between features and the estimator: a term turns a sweep into normal equations on its motion."""

from typing import NamedTuple

from loopline_shared.arrays import Array


class Search(NamedTuple):
    """How wrong the pose may still be."""

    shift: float
    turn: float
    rematch: bool


class Evidence(NamedTuple):
    normal: Array  # [J r]^T [J r], over the sweep parameters of kernels.residuals
    matched: int
    fit: float
    weakest: float
