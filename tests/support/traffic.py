"""Scores the removal of moving points against the simulator's own labels."""

import numpy as np
from scipy.spatial import cKDTree

from loopline.simulator.drive import EPOCH
from loopline_maps.labelling.labeller import Labeller
from loopline_shared.geometry.se3 import invert
from loopline_shared.messages.backend import MOVING
from loopline_shared.store.keyframe_log import KeyframeLog
from support.slam import Records, keyframes_of


def truly_moving(drive, keyframe):
    scan, is_moving = drive.sweep(round((keyframe.stamp - EPOCH) / 1e8) - 1)
    poses = invert(drive.truth([scan.stamp])[0]) @ drive.truth(scan.stamp + (scan.offsets * 1e9).astype(np.int64))
    points = np.einsum("nij,nj->ni", poses[:, :3, :3], scan.points) + poses[:, :3, 3]
    return is_moving[cKDTree(points).query(keyframe.cloud.unpack().points)[1]]


def gone_and_kept(drive):
    """The shares of moving and of static points, among those within the 60 m that maps show."""
    keyframes = keyframes_of(drive)
    labeller = Labeller(KeyframeLog(keyframes), Records(keyframes))
    gone = np.concatenate([labeller.label(node) == MOVING for node in range(len(keyframes))])
    moving = np.concatenate([truly_moving(drive, each) for each in keyframes])
    shown = np.concatenate([np.linalg.norm(each.cloud.unpack().points, axis=1) < 60 for each in keyframes])
    return float(gone[moving & shown].mean()), float(1 - gone[~moving & shown].mean())
