"""Odometry with no services, on a folder of KITTI .bin scans: python odometry_on_arrays.py FOLDER"""

import sys
from pathlib import Path

import numpy as np

import loopline

if len(sys.argv) != 2:
    sys.exit(__doc__)


def show(poses: list[loopline.Pose]) -> None:
    for pose in poses:
        print(f"{pose.time:.1f}", *pose.matrix[:3, 3].round(3))


odometry = loopline.Odometry()
for index, file in enumerate(sorted(Path(sys.argv[1]).glob("*.bin"))):
    rows = np.fromfile(file, np.float32).reshape(-1, 4)
    show(odometry.add_scan(index / 10, rows[:, :3], intensity=rows[:, 3]))
show(odometry.finish())  # the poses of a first second that the input did not fill
