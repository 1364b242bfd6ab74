"""Compiles the dense map's kernels ahead of the first export."""

import tempfile
from pathlib import Path

import numpy as np

from loopline.dense.clouds import Placement, fused_blocks
from loopline.dense.formats import write_dense
from loopline.dense.formats.thresholds import OCTREE
from loopline.dense.fusion.thresholds import TILING
from loopline.dense.refinement.refine import refine
from loopline.dense.trajectory import ContinuousTrajectory
from loopline_odometry.calibration.beam_model import BeamModel, Beams
from loopline_odometry.preprocessing.sweep import Sweep
from loopline_shared.geometry.time import SECOND
from loopline_shared.geometry.trajectory import Trajectory
from loopline_shared.kernels.jit import compiling


def warm_up() -> None:
    """Refines and fuses three sweeps of a wall, and writes it as COPC."""
    side = 0.55 * TILING.resolution * OCTREE.most_leaf_points**0.5  # so that the octree has more than its root
    wall = np.mgrid[5:6, -side : side : TILING.resolution, -side : side : TILING.resolution]
    points = wall.reshape(3, -1).T.astype(np.float32, order="C")
    zeros, stamps = np.zeros(len(points), np.float32), np.arange(3) * (SECOND // 10)
    sweeps = [Sweep(int(stamp), points, zeros, zeros, 0.1) for stamp in stamps]
    trajectory = ContinuousTrajectory.through([Trajectory(stamps, np.tile(np.eye(4), (len(stamps), 1, 1)))])
    placement = Placement(stamps, trajectory, BeamModel.of(Beams(), 1e-3))
    with compiling(), tempfile.TemporaryDirectory() as folder:
        refine(sweeps, trajectory, placement.beams, Path(folder))
        blocks = fused_blocks(sweeps, placement, TILING.resolution, Path(folder), lambda *_: None)
        write_dense(Path(folder, "wall.copc.laz"), "copc", blocks, None)
