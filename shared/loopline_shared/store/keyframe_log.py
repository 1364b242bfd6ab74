"""Keeps a map's keyframes, without their clouds, and the order of each run."""

import math
from collections.abc import Iterable

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.messages import Keyframe


class GrowingArray:
    """Holds rows of one shape, and doubles its storage when it is full."""

    def __init__(self, *shape: int, dtype: type = np.float64) -> None:
        self._rows: Array = np.zeros((64, *shape), dtype)
        self._count = 0

    def append(self, row: Array | float) -> None:
        if self._count == len(self._rows):
            self._rows = np.concatenate([self._rows, np.zeros_like(self._rows)])
        self._rows[self._count] = row
        self._count += 1

    def __len__(self) -> int:
        return self._count

    @property
    def values(self) -> Array:
        return self._rows[: self._count]


class KeyframeLog:
    """Indexes a map's keyframes by node and by run. It only grows."""

    def __init__(self, keyframes: Iterable[Keyframe] = ()) -> None:
        self.keyframes: list[Keyframe] = []  # by node
        self.runs: dict[str, list[int]] = {}  # each run's nodes; runs in order of arrival
        self.rank: list[int] = []  # each node's place in its run's list
        self.travel: list[float] = []  # metres since its run began
        self.extend(keyframes)

    def extend(self, keyframes: Iterable[Keyframe]) -> None:
        for keyframe in keyframes:
            nodes = self.runs.setdefault(keyframe.run_id, [])
            travel = 0.0
            if nodes:
                before = self.keyframes[nodes[-1]].odom_from_lidar
                travel = self.travel[nodes[-1]] + math.dist(before[:3, 3], keyframe.odom_from_lidar[:3, 3])
            self.travel.append(travel)
            self.rank.append(len(nodes))
            nodes.append(len(self.keyframes))
            self.keyframes.append(keyframe)

    def __len__(self) -> int:
        return len(self.keyframes)

    def __getitem__(self, node: int) -> Keyframe:
        return self.keyframes[node]

    def run_of(self, node: int) -> list[int]:
        """Returns all the nodes of this node's run."""
        return self.runs[self.keyframes[node].run_id]

    def previous(self, node: int) -> int | None:
        """Returns the node before this one in its run, or None for the run's first."""
        return self.run_of(node)[self.rank[node] - 1] if self.rank[node] else None
