"""Selects the blocks of poses that have moved since they were last written."""

import numpy as np

from loopline_graph.thresholds import PUBLICATION
from loopline_shared.arrays import Array
from loopline_shared.messages import PoseBlock
from loopline_shared.messages.backend import BLOCK_NODES

_LEAST_CHANGE = np.array([PUBLICATION.least_rotation] * 3 + [PUBLICATION.least_translation])  # by column of a pose


class Publication:
    """Remembers the pose blocks that were written for one map, and the version in which each last changed."""

    def __init__(self, map_name: str) -> None:
        self._map = map_name
        self._blocks: dict[int, Array] = {}
        self.block_versions: list[int] = []

    def changed_blocks(self, poses: Array, version: int) -> list[PoseBlock]:
        """Returns the blocks of the map_from_lidar `poses` (N, 4, 4) that are new or have moved."""
        changed = []
        for number, first in enumerate(range(0, len(poses), BLOCK_NODES)):
            block = poses[first : first + BLOCK_NODES]
            before = self._blocks.get(number)
            if before is None or len(before) != len(block) or (np.abs(block - before) > _LEAST_CHANGE).any():
                self._blocks[number] = block.copy()
                self.block_versions[number : number + 1] = [version]  # appends for a new block
                changed.append(PoseBlock(map=self._map, first_node=first, map_from_lidar=block))
        return changed
