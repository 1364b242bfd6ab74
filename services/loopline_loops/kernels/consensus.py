"""Finds the motion that the most correspondences agree on, when most of them are wrong.

`old` and `new` are (N, 3) metres in two level frames, paired row by row. A motion is old_from_new as an array (4,) of
votes, yaw in radians, and x and y in metres.
"""

import math

import numpy as np

from loopline_loops.kernels.thresholds import KERNELS
from loopline_shared.arrays import Array
from loopline_shared.kernels.jit import kernel


@kernel
def stab_intervals(starts: Array, ends: Array) -> tuple[int, float]:
    """Returns the most intervals, from `starts` (N,) to `ends` (N,), that overlap, and the middle of their overlap."""
    starts, ends = np.sort(starts), np.sort(ends)
    best = 0
    where = 0.0
    closed = 0
    for opened in range(len(starts)):
        while ends[closed] < starts[opened]:
            closed += 1
        if opened + 1 - closed > best:
            best = opened + 1 - closed
            where = (starts[opened] + ends[closed]) / 2
    return best, where


@kernel
def slide_along_wall(old: Array, new: Array, old_wall: Array, new_wall: Array, tolerance: float) -> Array:
    """Returns the best motion that lays one wall on the other. A wall (3,) is nx, ny and its offset in metres."""
    starts, ends = np.empty(len(old)), np.empty(len(old))
    count = 0
    for pair in range(len(old)):
        across = old_wall[0] * old[pair, 0] + old_wall[1] * old[pair, 1] - old_wall[2]
        across -= new_wall[0] * new[pair, 0] + new_wall[1] * new[pair, 1] - new_wall[2]
        room = tolerance**2 - across**2 - (old[pair, 2] - new[pair, 2]) ** 2
        if room > 0:
            along = old_wall[0] * old[pair, 1] - old_wall[1] * old[pair, 0]
            along -= new_wall[0] * new[pair, 1] - new_wall[1] * new[pair, 0]
            starts[count], ends[count] = along - math.sqrt(room), along + math.sqrt(room)
            count += 1
    votes, slide = stab_intervals(starts[:count], ends[:count])
    yaw = math.atan2(old_wall[1], old_wall[0]) - math.atan2(new_wall[1], new_wall[0])
    gap = old_wall[2] - new_wall[2]
    return np.array([votes, yaw, gap * old_wall[0] - slide * old_wall[1], gap * old_wall[1] + slide * old_wall[0]])


@kernel
def vote_at_yaw(old: Array, new: Array, yaw: float, cell: float) -> Array:
    """Returns the best motion at this yaw. Each pair votes for the 2 x 2 cells around the translation it implies."""
    side = KERNELS.vote_cells
    votes = np.zeros((side + 1, side + 1), np.int16)
    cosine, sine = math.cos(yaw), math.sin(yaw)
    best = 0
    best_i, best_j = 0, 0
    for pair in range(len(old)):
        i = math.floor((old[pair, 0] - cosine * new[pair, 0] + sine * new[pair, 1]) / cell) + side // 2
        j = math.floor((old[pair, 1] - sine * new[pair, 0] - cosine * new[pair, 1]) / cell) + side // 2
        if 0 <= i < side and 0 <= j < side:
            for corner in range(4):
                a, b = i + (corner & 1), j + (corner >> 1)
                votes[a, b] += 1
                if votes[a, b] > best:
                    best = votes[a, b]
                    best_i, best_j = a, b
    return np.array([best, yaw, (best_i - side // 2) * cell, (best_j - side // 2) * cell])
