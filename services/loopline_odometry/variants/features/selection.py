"""Picks stable features, with thresholds that follow the scene (Xu et al.)."""

import numpy as np

from loopline_odometry.preprocessing.sweep import AdaptiveDownsampler
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import UP
from loopline_shared.pointcloud.features.groups import (
    GROUND,
    LINE,
    PLANE,
    POINT,
    Features,
    Thresholds,
    evenly,
    find_features,
    on_ground,
)
from loopline_shared.pointcloud.features.kernels.pca import COUNT, SPREAD

_UPRIGHT_POINTS, _GROUND_POINTS, _REACH = 1200, 600, 60.0
_SMALLEST = np.array([1, 4, 3, 1])  # group, by kind
_MOST = np.array([250, 60, 20, 1])  # features from one group
_POOR, _REGULAR, _RICH = 20, 50, 100  # groups
_POINT_FEATURES = 200


class Selector:
    def __init__(self, use_groups: bool) -> None:
        self._use_groups, self._limits, self._up = use_groups, Thresholds(), UP
        self._spacing = AdaptiveDownsampler(0.15, 1.2)

    def select(self, points: Array) -> Features:
        near = np.flatnonzero(np.einsum("ij,ij->i", points, points) < _REACH**2)
        found = self._select(points[near])
        return found._replace(chosen=near[found.chosen])

    def _select(self, points: Array) -> Features:
        is_ground, plane = on_ground(points, self._up)
        self._up = self._up if plane is None else plane[:3]
        self._spacing.downsample(upright := points[~is_ground], min(_UPRIGHT_POINTS, 0.8 * len(upright)))
        found = find_features(points, is_ground, self._up, self._spacing.cell, self._limits, _GROUND_POINTS)
        order = np.arange(len(found.kinds))
        if not self._use_groups:
            return found._replace(groups=order).take(np.flatnonzero(found.kinds != POINT))
        ground = np.flatnonzero(found.kinds == GROUND)
        found.groups[ground] = ground[:1]
        sizes = found.group_sizes
        is_stable = sizes >= _SMALLEST[found.kinds]
        planes, lines = (
            int((is_stable & (found.kinds == kind) & (found.groups == order)).sum()) for kind in (PLANE, LINE)
        )
        self._adapt(found, planes)
        spare = (found.kinds == POINT) & (found.shapes[:, COUNT] >= 5)
        shares = np.array([1, 1, planes <= _REGULAR, (planes + lines < _POOR) * _POINT_FEATURES / (spare.sum() + 1)])
        chance = (
            np.minimum(_MOST[found.kinds] / sizes, 1)
            * shares[found.kinds]
            * is_stable
            * (spare | (found.kinds != POINT))
        )
        return found.take(evenly(len(chance), chance))

    def _adapt(self, found: Features, planes: int) -> None:
        """Where planes abound, only the better half will do."""
        if planes > _RICH:
            thinnest, middle, long = found.shapes[found.kinds == PLANE][:, SPREAD].T
            self._limits = Thresholds(planarity=float(((middle - thinnest) / long).mean()), plane_likeness=0.98)
        elif planes < _REGULAR:
            self._limits = Thresholds()
