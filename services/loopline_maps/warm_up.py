"""Compiles the occupancy grid's kernels. The map server does not wait for that: it needs them only for a grid."""

import numpy as np

from loopline_maps.occupancy.block import shade_block
from loopline_maps.occupancy.surface import View
from loopline_maps.occupancy.thresholds import BLOCKS
from loopline_maps.occupancy.way import NOWHERE
from loopline_shared.config.settings import OccupancySettings
from loopline_shared.kernels.jit import compiling


def warm_up() -> None:
    is_chosen = np.ones(1, bool)
    view = View(np.ones(3, np.float32), 1.0, np.ones((3, 1), np.float32), np.ones(1, np.float32), is_chosen, is_chosen)
    with compiling():
        shade_block([view], NOWHERE, BLOCKS.cell, OccupancySettings())
