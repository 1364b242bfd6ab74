"""Turns the graph's poses into what is written: only the blocks that moved, and each run's correction."""

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.messages import PoseBlock
from loopline_shared.messages.backend import BLOCK_NODES

# Less than this is not worth writing: per matrix entry, for rotation and for metres.
_UNMOVED = np.array([1e-5, 1e-5, 1e-5, 5e-4])


class Publication:
    def __init__(self, map_name: str) -> None:
        self._map = map_name
        self._blocks: dict[int, Array] = {}
        self.block_versions: list[int] = []

    def changed_blocks(self, poses: Array, version: int) -> list[PoseBlock]:
        changed = []
        for number, first in enumerate(range(0, len(poses), BLOCK_NODES)):
            block, before = poses[first : first + BLOCK_NODES], self._blocks.get(number)
            if before is None or len(before) != len(block) or (np.abs(block - before) > _UNMOVED).any():
                self._blocks[number] = block.copy()
                self.block_versions[number : number + 1] = [version]
                changed.append(PoseBlock(map=self._map, first_node=first, map_from_lidar=block))
        return changed
