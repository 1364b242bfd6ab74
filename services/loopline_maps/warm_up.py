"""Compiles the kernels of labels, exports and grids. The map server does not wait for that, as it stores without."""

import numpy as np

from loopline_maps.exports.assembly import Block
from loopline_maps.labelling.levelled_cloud import LevelledCloud
from loopline_maps.labelling.moving import find_moving
from loopline_maps.labelling.sensor_path import SensorPath
from loopline_maps.labelling.terrain import ground_under
from loopline_maps.map_points import Points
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
        cloud = LevelledCloud(np.eye(3), np.zeros(3))
        find_moving(cloud, np.arange(3), [cloud], SensorPath(np.eye(3)), 1.0)
        Block(np.zeros(3), 1.0, 1.0).add([Points(cloud.points, cloud.ranges, ground_under(cloud, [], None, 1.0))])
