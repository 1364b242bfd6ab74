"""Matches features class by class, and weighs them by consistency: the multi-class ICP of Xu et al., less its solver.

A feature is a row of kernels/correspondences.py. Odometry and loop alignment each solve for the pose in their own way.
"""

from typing import NamedTuple

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.pointcloud.features.groups import LINE, Features
from loopline_shared.pointcloud.features.kernels import correspondences as columns
from loopline_shared.pointcloud.features.kernels.correspondences import GROUP, KIND, consistency, planes_of_matches
from loopline_shared.pointcloud.features.kernels.pca import MAJOR, SPREAD
from loopline_shared.pointcloud.features.neighbours import Neighbours
from loopline_shared.pointcloud.features.thresholds import FEATURE_CLASSES

POSITION = slice(columns.POSITION, columns.POSITION + 3)
AXIS = slice(columns.AXIS, columns.AXIS + 3)
_MAJOR = slice(columns.MAJOR, columns.MAJOR + 3)
_SPREAD = slice(columns.SPREAD, columns.SPREAD + 3)
_KINDS_APART = np.array([0, FEATURE_CLASSES.apart, 0])


class FeatureMatches(NamedTuple):
    """Holds the K planes that stand for the matched pairs of features."""

    planes: Array  # (K, MATCH_ROW): as plane_rows takes them, in the target's frame
    sources: Array  # (K,): the source feature of each
    weights: Array  # (K, 1): factors for the whitened rows, from the likeness of axes and the consistency of groups


def as_rows(found: Features, positions: Array) -> Array:
    """Returns (M, FEATURE_ROW) for features at `positions`, (M, 3), in metres in their cloud's frame."""
    rows, spreads = np.zeros((len(found.kinds), columns.FEATURE_ROW)), found.shapes[:, SPREAD]
    rows[:, POSITION], rows[:, AXIS], rows[:, KIND], rows[:, GROUP] = positions, found.axes, found.kinds, found.groups
    rows[:, _MAJOR], rows[:, _SPREAD] = found.shapes[:, MAJOR], spreads
    thickness = np.where(found.kinds == LINE, spreads[:, 1], spreads[:, 0])
    rows[:, columns.VARIANCE] = thickness + np.array(FEATURE_CLASSES.noise)[found.kinds] ** 2
    return rows


class FeatureTarget:
    """Indexes features, (N, FEATURE_ROW), so that another finds the nearest one of its own class."""

    def __init__(self, features: Array) -> None:
        self._features = features
        self._neighbours = Neighbours(_by_kind(features[:, POSITION], features), FEATURE_CLASSES.spacing)

    def match(self, source: Array, points: Array, rotation: Array, reach: float) -> FeatureMatches:
        """Pairs the `source` features, (M, FEATURE_ROW), with those within `reach` metres.

        `points`, (M, 3), is where they lie in the target's frame, and `rotation`, (3, 3), is target_from_source.
        """
        target = self._features
        nearest = self._neighbours.nearest(_by_kind(points, source), 1, reach).ravel()
        planes, sources, likeness = planes_of_matches(source, points, np.ascontiguousarray(rotation), target, nearest)
        matched, shares = np.flatnonzero(nearest < len(target)), np.zeros(len(nearest), np.float32)
        shares[matched] = consistency(source[matched, GROUP].astype(int), target[nearest[matched], GROUP].astype(int))
        return FeatureMatches(planes, sources, (likeness * np.sqrt(shares[sources]))[:, None])


def _by_kind(points: Array, features: Array) -> Array:
    return points + features[:, KIND, None] * _KINDS_APART
