"""KISS-ICP with its defaults, in the peers' environment: kiss_on_arrays.py SCANS.npz POSES.npy."""

import sys

import numpy as np
from kiss_icp.config import load_config
from kiss_icp.kiss_icp import KissICP

if __name__ == "__main__":
    scans, odometry, poses = np.load(sys.argv[1]), KissICP(load_config(None)), []
    for rows in np.split(scans["rows"].astype(float), scans["ends"][:-1]):
        offsets = rows[:, 3]
        phases = (offsets - offsets.min()) / np.ptp(offsets) if len(rows) and np.ptp(offsets) else np.zeros(0)
        odometry.register_frame(np.ascontiguousarray(rows[:, :3]), phases)
        poses.append(odometry.last_pose)
    np.save(sys.argv[2], poses)
