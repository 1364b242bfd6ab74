"""Odometry with no services, on a folder of KITTI .bin scans: python odometry_on_arrays.py FOLDER"""

import sys
from pathlib import Path

import numpy as np

import loopline

odometry = loopline.Odometry()
for index, file in enumerate(sorted(Path(sys.argv[1]).glob("*.bin"))):
    rows = np.fromfile(file, np.float32).reshape(-1, 4)
    for pose in odometry.add_scan(index / 10, rows[:, :3], intensity=rows[:, 3]):
        print(f"{pose.time:.1f}", *pose.matrix[:3, 3].round(3))
