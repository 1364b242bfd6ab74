"""A place as the pairs of its feature groups, each with the ground: 11 numbers a pair (Xu et al.)."""

import numpy as np
from scipy.spatial.distance import cdist

from loopline_loops.submaps import Submap
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import UP
from loopline_shared.pointcloud.features.groups import (
    GROUND,
    LINE,
    PLANE,
    Groups,
    Thresholds,
    find_features,
    on_ground,
    summarise,
)

_OF_EACH_KIND, _REACH, _SMALLEST = 14, 35.0, 4
# Sizes of the ground and both groups; both heights and the distance; three cosines. Then come the groups' numbers.
_STEPS = np.array([1 / 16] * 3 + [0.1, 0.1, 0.3] + [1 / 255] * 3)  # of a byte; sizes are in octaves
_WEIGHTS = np.array([0.05, 0.4, 0.4, 0.7, 0.7, 1.0, 4.0, 4.0, 4.0]) * _STEPS


def describe_groups(submap: Submap) -> tuple[Groups, Array]:
    """The largest planes and lines, and a row of bytes for each ordered pair of them."""
    points = submap.points[np.einsum("ij,ij->i", submap.points, submap.points) < (_REACH * submap.range_scale) ** 2]
    is_ground, plane = on_ground(points, UP)
    found = find_features(points, is_ground, UP, 0.6 if submap.scale > 6 else 0.3, Thresholds())
    groups = summarise(points[found.chosen], found.kinds, found.axes, found.groups)[0]
    order = np.argsort(-groups.sizes, kind="stable")[: int((groups.sizes >= _SMALLEST).sum())]
    groups = groups.take(np.concatenate([order[groups.kinds[order] == kind][:_OF_EACH_KIND] for kind in (PLANE, LINE)]))
    plane = np.append(UP, 1.5) if plane is None else plane
    a, b = np.nonzero(~np.eye(len(groups.sizes), dtype=bool))
    sizes, heights, leans = (
        np.log2(groups.sizes),
        groups.centres @ plane[:3] + plane[3],
        np.abs(groups.axes @ plane[:3]),
    )
    columns = [np.full(len(a), np.log2((found.kinds == GROUND).sum() + 1)), sizes[a], sizes[b], heights[a], heights[b]]
    columns += [np.linalg.norm(groups.centres[a] - groups.centres[b], axis=1)]
    columns += [np.abs(groups.axes @ groups.axes.T)[a, b], leans[a], leans[b]]
    return groups, np.column_stack([np.rint(np.transpose(columns) / _STEPS).clip(0, 255), a, b]).astype(np.uint8)


def pair_costs(old: Array, new: Array) -> Array:
    return cdist(old[:, :9] * _WEIGHTS, new[:, :9] * _WEIGHTS)


class GroupPairs:
    name, farthest = "group-pairs", 0.9

    def describe(self, submap: Submap) -> Array:
        pairs = describe_groups(submap)[1]
        return pairs[None] if len(pairs) else np.zeros((1, 1, 11), np.uint8)

    def key(self, image: Array) -> Array:
        """How the pairs spread over distance and height, apart for two planes, one and none."""
        lines = (image[:, 7:9] > 128).sum(axis=1)
        near = np.exp(-(((image[:, 5:6] - np.arange(10, 200, 16.0)) / 12) ** 2))
        weights = [(lines == count) * each for count in range(3) for each in (1.0, image[:, 3] / 30)]
        return np.sqrt(np.array(weights) @ near).ravel().astype(np.float32)

    def distance(self, old: Array, new: Array) -> float:
        """The mean cost of each pair's best partner; half of the pairs are enough, as each comes in both orders."""
        if min(len(old), len(new)) < 2:
            return np.inf
        return float(np.minimum(pair_costs(old, new[new[:, 9] < new[:, 10]]).min(axis=0), 3).mean() / 2)
