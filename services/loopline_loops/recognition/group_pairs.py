"""Describes a place by the pairs of its feature groups, each with the ground: 11 bytes a pair (Xu et al.)."""

import numpy as np
from scipy.spatial.distance import cdist

from loopline_loops.recognition.thresholds import GROUP_PAIRS
from loopline_loops.submaps import Submap
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import UP
from loopline_shared.pointcloud.features.groups import (
    GROUND,
    LINE,
    PLANE,
    GroupingThresholds,
    Groups,
    find_features,
    on_ground,
    summarise,
)

# For each measured column of a pair's row: what one step of its byte is worth, and its weight in the cost.
_STEPS, _COST_WEIGHTS = np.transpose(
    [
        (1 / 16, GROUP_PAIRS.ground_size_weight),  # the ground's size, in octaves
        (1 / 16, GROUP_PAIRS.size_weight),  # the first group's size
        (1 / 16, GROUP_PAIRS.size_weight),  # the second group's size
        (0.1, GROUP_PAIRS.height_weight),  # the first group's height, in metres
        (0.1, GROUP_PAIRS.height_weight),  # the second group's height
        (0.3, GROUP_PAIRS.distance_weight),  # the distance between them, in metres
        (1 / 255, GROUP_PAIRS.cosine_weight),  # the cosine between their axes
        (1 / 255, GROUP_PAIRS.cosine_weight),  # the cosine between the first axis and the ground's normal
        (1 / 255, GROUP_PAIRS.cosine_weight),  # the same for the second axis
    ]
)
_BYTE_WEIGHTS = _COST_WEIGHTS * _STEPS
_MEASURED = slice(0, 9)
_FIRST_HEIGHT = 3
_DISTANCE = 5
_GROUND_COSINES = slice(7, 9)
_FIRST_GROUP = 9  # the last two columns number the groups
_SECOND_GROUP = 10
_COLUMNS = 11


def describe_groups(submap: Submap) -> tuple[Groups, Array]:
    """Returns the G largest planes and lines, and a row of bytes for each ordered pair of them (G * (G - 1), 11)."""
    radius = GROUP_PAIRS.radius * submap.range_scale
    points = submap.points[np.einsum("ij,ij->i", submap.points, submap.points) < radius**2]
    is_ground, ground = on_ground(points, UP)
    if ground is None:
        ground = np.append(UP, GROUP_PAIRS.sensor_height)
    cell = GROUP_PAIRS.open_cell if submap.is_open else GROUP_PAIRS.indoor_cell
    features = find_features(points, is_ground, UP, cell, GroupingThresholds())
    groups = _largest(summarise(points[features.chosen], features.kinds, features.axes, features.groups)[0])

    a, b = np.nonzero(~np.eye(len(groups.sizes), dtype=bool))
    sizes = np.log2(groups.sizes)
    heights = groups.centres @ ground[:3] + ground[3]
    ground_cosines = np.abs(groups.axes @ ground[:3])
    columns = [
        np.full(len(a), np.log2((features.kinds == GROUND).sum() + 1)),
        sizes[a],
        sizes[b],
        heights[a],
        heights[b],
        np.linalg.norm(groups.centres[a] - groups.centres[b], axis=1),
        np.abs(groups.axes @ groups.axes.T)[a, b],
        ground_cosines[a],
        ground_cosines[b],
    ]
    return groups, np.column_stack([np.rint(np.transpose(columns) / _STEPS).clip(0, 255), a, b]).astype(np.uint8)


def pair_costs(old: Array, new: Array) -> Array:
    """Returns the weighted distances (N, M) between the rows of bytes `old` (N, 11) and `new` (M, 11)."""
    return cdist(old[:, _MEASURED] * _BYTE_WEIGHTS, new[:, _MEASURED] * _BYTE_WEIGHTS)


def _largest(groups: Groups) -> Groups:
    count = int((groups.sizes >= GROUP_PAIRS.least_group_size).sum())
    order = np.argsort(-groups.sizes, kind="stable")[:count]
    by_kind = [order[groups.kinds[order] == kind][: GROUP_PAIRS.groups_per_kind] for kind in (PLANE, LINE)]
    return groups.take(np.concatenate(by_kind))


class GroupPairs:
    """Recognises places by the pairs of their feature groups. An image has a row for each pair."""

    name = "group-pairs"
    revision = 0
    most_distance = GROUP_PAIRS.most_distance

    def describe(self, submap: Submap) -> Array:
        pairs = describe_groups(submap)[1]
        return pairs[None] if len(pairs) else np.zeros((1, 1, _COLUMNS), np.uint8)

    def key(self, image: Array) -> Array:
        """Returns histograms of the pairs' distances, plain and weighted by height, for pairs of 0, 1 and 2 lines."""
        lines = (image[:, _GROUND_COSINES] > GROUP_PAIRS.key_line_cosine).sum(axis=1)
        centres = np.arange(GROUP_PAIRS.key_first_bin, GROUP_PAIRS.key_bin_end, GROUP_PAIRS.key_bin_step)
        in_bin = np.exp(-(((image[:, _DISTANCE, None] - centres) / GROUP_PAIRS.key_bin_width) ** 2))
        heights = image[:, _FIRST_HEIGHT] / GROUP_PAIRS.key_height_unit
        weights = [np.where(lines == count, weight, 0.0) for count in range(3) for weight in (1.0, heights)]
        return np.sqrt(np.array(weights) @ in_bin).ravel().astype(np.float32)

    def distance(self, old: Array, new: Array) -> float:
        """Returns the scaled mean cost of each new pair's best partner among the old ones."""
        if min(len(old), len(new)) < 2:
            return np.inf
        one_order = new[new[:, _FIRST_GROUP] < new[:, _SECOND_GROUP]]  # `old` has each pair in both orders
        costs = np.minimum(pair_costs(old, one_order).min(axis=0), GROUP_PAIRS.most_cost)
        return float(costs.mean() / GROUP_PAIRS.cost_per_distance)
