"""Matches two places' feature groups by the Hungarian method, and takes a pose from the matches (Xu et al.)."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from loopline_loops.alignment.thresholds import GROUP_MATCHING
from loopline_loops.recognition.group_pairs import describe_groups, pair_costs
from loopline_loops.submaps import Submap
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import UP, make_pose, rotation_exp


def match_groups(old: Submap, new: Submap) -> list[Array]:
    """Returns one old_from_new (4, 4), or none if too few matched groups agree on it."""
    old_groups, old_pairs = describe_groups(old)
    new_groups, new_pairs = describe_groups(new)
    old_count, new_count = len(old_groups.sizes), len(new_groups.sizes)
    if min(old_count, new_count) < GROUP_MATCHING.least_groups:
        return []
    # Two groups are alike if each pair that one is in has a partner among the other's.
    costs = pair_costs(old_pairs, new_pairs).reshape(old_count, old_count - 1, new_count, new_count - 1)
    costs = np.minimum(costs.min(axis=1), GROUP_MATCHING.most_cost)
    rows, columns = linear_sum_assignment(costs.mean(axis=2))
    return _vote_on_pose(old_groups.centres[rows], new_groups.centres[columns])


def _vote_on_pose(old_centres: Array, new_centres: Array) -> list[Array]:
    """Lets every two matches propose a pose and all vote on it, since many matches are wrong.

    The centres are (N, 3) metres in their level frames, matched row by row.
    """
    old = old_centres[:, :2] @ [1, 1j]  # as complex numbers, which a product rotates
    new = new_centres[:, :2] @ [1, 1j]
    a, b = np.triu_indices(len(old), 1)
    rotations = np.exp(1j * (np.angle(old[a] - old[b]) - np.angle(new[a] - new[b])))
    translations = (old[a] + old[b] - rotations * (new[a] + new[b])) / 2
    residuals = np.abs(rotations[:, None] * new + translations[:, None] - old)
    votes = np.maximum(1 - (residuals / GROUP_MATCHING.tolerance) ** 2, 0).sum(axis=1)
    best = votes.argmax()
    rise = np.median(old_centres[:, 2] - new_centres[:, 2]).clip(-GROUP_MATCHING.most_rise, GROUP_MATCHING.most_rise)
    translation = (translations[best].real, translations[best].imag, rise)
    pose = make_pose(rotation_exp(UP * np.angle(rotations[best])), translation)
    return [pose] if votes[best] > GROUP_MATCHING.least_groups - 1 else []
