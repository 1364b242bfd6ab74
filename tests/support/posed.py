"""Keyframes at their true poses, for tests of the server that should not depend on odometry."""

import numpy as np

from loopline_shared.geometry.se3 import UP, invert
from loopline_shared.kernels.downsampling import downsample
from loopline_shared.messages import PackedCloud
from loopline_shared.pointcloud.reach import reach_of
from support.records import keyframe


def posed_keyframes(drive, scans, cell=0.4, spoil=None, run="one"):
    """`spoil` takes a keyframe's index and its scan's points and intensity, and gives others."""
    keyframes = []
    for index, number in enumerate(scans):
        scan = drive.sweep(number).scan
        pose = drive.truth([scan.stamp])[0]
        offsets, column = np.unique(scan.offsets, return_inverse=True)
        moved = (invert(pose) @ drive.truth(scan.stamp + (offsets * 1e9).astype(np.int64)))[column]
        points, intensity = np.einsum("nij,nj->ni", moved[:, :3, :3], scan.points) + moved[:, :3, 3], scan.intensity
        if spoil:
            points, intensity = spoil(index, points, intensity)
        kept = downsample(points.astype(np.float32), cell, 0.7, 1e3)
        cloud = PackedCloud.of(points[kept], intensity[kept])
        keyframes.append(keyframe(index, pose, run, up=UP @ pose[:3, :3], cloud=cloud, reach=reach_of(points[kept])))
    return keyframes


def started_wrong(keyframes, odom_from_world, found_at):
    """As odometry gives them if the extrinsic rotation is found only at one keyframe. Before, `up` is odom's z axis."""
    changed = []
    for index, each in enumerate(keyframes):
        pose = odom_from_world @ each.odom_from_lidar
        update = {"odom_from_lidar": pose, "scan_poses": odom_from_world @ each.scan_poses}
        update |= {"up_epoch": 1} if index >= found_at else {"up": pose[2, :3]}
        changed.append(each.model_copy(update=update))
    return changed
