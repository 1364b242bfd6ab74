"""Compiles or loads every kernel of localization before the first real scan."""

import tempfile
from pathlib import Path

import numpy as np

from loopline_odometry.estimate import Estimate, Motion
from loopline_odometry.localization.localizer import MapLocalizer
from loopline_odometry.localization.prior_map import PriorMap
from loopline_shared.geometry.se3 import make_pose
from loopline_shared.kernels.jit import compiling
from loopline_shared.messages.map_tiles import TileIndex
from loopline_shared.relocalization.surfaces import MeasuredPoints
from loopline_shared.relocalization.tiles import SensorPath, build_tile
from loopline_shared.store.packs.pack import to_pack
from loopline_shared.store.tile_folder import TileFolder, TileUpdate


def warm_up() -> None:
    """Makes a tile of the corner of a room, and searches it."""
    sides = np.random.default_rng(0).uniform(0, 3, (3, 400, 3)) * (1 - np.eye(3))[:, None]
    points, sensor = sides.reshape(-1, 3) + 8.1, np.full(3, 9.6)
    with compiling(), tempfile.TemporaryDirectory() as folder:
        tile = build_tile((0, 0), [MeasuredPoints(points, np.zeros(len(points)))], SensorPath(sensor[None], False))
        update = TileUpdate(TileFolder(Path(folder)), TileIndex.without_anchors("", {(0, 0): 0}))
        update.put((0, 0), to_pack(tile))
        localizer, pose = MapLocalizer(PriorMap(update.commit())), make_pose(None, sensor)
        for stamp in range(10):
            motion = Motion(stamp, pose, np.zeros(3), np.zeros((6, 6)), "good", np.zeros(3))
            localizer.add(Estimate(motion, not stamp, None, 0.0, 0, points, pose, np.zeros(len(points))))
