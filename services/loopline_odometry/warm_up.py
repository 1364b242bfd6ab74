"""Compiles or loads every kernel of odometry before the first real scan."""

import numpy as np

from loopline_odometry.odometry import Odometry
from loopline_shared.clock import SECOND
from loopline_shared.kernels.jit import compiling
from loopline_shared.kernels.residuals import ROW, SHIFT, drop_glancing
from loopline_shared.messages import Rig, Scan
from loopline_shared.settings import OdometrySettings


def warm_up() -> None:
    room = np.random.default_rng(0).normal(size=(600, 3))
    room *= 2 / np.abs(room).max(axis=1, keepdims=True)
    with compiling():
        odometry = Odometry(OdometrySettings(), Rig())
        for index in range(2):
            odometry.add_scan(Scan(stamp=index * SECOND // 10, points=room))
        odometry.finish()
        drop_glancing(np.zeros((1, ROW), np.float32), SHIFT, np.zeros(3), 0.0)
