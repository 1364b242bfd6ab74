"""Small hand-made records."""

import numpy as np

from loopline_shared.geometry.se3 import make_pose
from loopline_shared.geometry.time import SECOND
from loopline_shared.messages import Keyframe, Loop, PackedCloud
from loopline_shared.relocalization.drift import drift_covariance


def keyframe(index, pose=None, run="one", robot="robot", points=50, **fields):
    pose = make_pose(None, (index, 0, 0)) if pose is None else pose
    rng = np.random.default_rng(index)
    defaults = {
        "map": "default",
        "stamp": (index + 1) * SECOND,
        "motion_covariance": drift_covariance(2.0),
        "up": None,
        "scan_stamps": [(index + 1) * SECOND],
        "scan_poses": [pose],
        "cloud": PackedCloud.of(rng.uniform(-10, 10, (points, 3)), rng.random(points)),
    }
    return Keyframe(robot=robot, run=run, index=index, odom_from_lidar=pose, **defaults | fields)


def loop(a, b, a_from_b):
    information = np.diag([1e6] * 3 + [1e4] * 3)
    return Loop(node_a=a, node_b=b, a_from_b=a_from_b, information=information, overlap=0.9, found_by="test")
