"""Matches two places' feature groups by the Hungarian method, and takes a pose from the matches (Xu et al.)."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from loopline_loops.recognition.group_pairs import describe_groups, pair_costs
from loopline_loops.submaps import Submap
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import UP, make_pose, rotation_exp

_WORST_COST, _TOLERANCE, _FEWEST = 2.0, 1.5, 3


def match_groups(old: Submap, new: Submap) -> list[Array]:
    (theirs, old_pairs), (ours, new_pairs) = describe_groups(old), describe_groups(new)
    if min(n := len(theirs.sizes), m := len(ours.sizes)) < _FEWEST:
        return []
    # Two groups are alike if each pair that one is in has a partner among the other's.
    costs = np.minimum(pair_costs(old_pairs, new_pairs).reshape(n, n - 1, m, m - 1).min(axis=1), _WORST_COST)
    rows, columns = linear_sum_assignment(costs.mean(axis=2))
    there, here = theirs.centres[rows, :2] @ [1, 1j], ours.centres[columns, :2] @ [1, 1j]
    # Many matches are wrong, so each two propose a pose and the others vote.
    a, b = np.triu_indices(len(rows), 1)
    turns = np.exp(1j * (np.angle(there[a] - there[b]) - np.angle(here[a] - here[b])))
    shifts = (there[a] + there[b] - turns * (here[a] + here[b])) / 2
    votes = np.maximum(1 - (np.abs(turns[:, None] * here + shifts[:, None] - there) / _TOLERANCE) ** 2, 0).sum(axis=1)
    best = votes.argmax()
    rise = np.median(theirs.centres[rows, 2] - ours.centres[columns, 2]).clip(-0.5, 0.5)
    pose = make_pose(rotation_exp(UP * np.angle(turns[best])), (shifts[best].real, shifts[best].imag, rise))
    return [pose] if votes[best] > _FEWEST - 1 else []
