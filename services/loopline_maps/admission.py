"""Checks a keyframe before it is stored, since every service will read it from then on."""

import numpy as np

from loopline_shared.messages import Keyframe
from loopline_shared.messages.wire import WireError

_FARTHEST = 1e8  # metres


def flaw(keyframe: Keyframe) -> str | None:
    poses = np.concatenate([keyframe.scan_poses, [keyframe.odom_from_lidar]])
    rotations, covariance = poses[:, :3, :3], keyframe.motion_covariance
    if np.abs(poses).max() > _FARTHEST or np.abs(poses[:, 3] - [0, 0, 0, 1]).max() > 1e-9:
        return "a pose is out of range"
    if np.abs(rotations @ rotations.transpose(0, 2, 1) - np.eye(3)).max() > 1e-4 or np.linalg.det(rotations).min() < 0:
        return "a pose is not rigid"
    if np.abs(covariance).max() > _FARTHEST**2 or np.linalg.eigvalsh(covariance)[0] <= 0:
        return "its covariance is not positive definite"
    directions = [each[:3] for each in (keyframe.up, keyframe.ground) if each is not None]
    if any(np.abs(each).max() > 1.01 or abs(each @ each - 1) > 0.01 for each in directions):
        return "a direction is not a unit vector"
    try:
        if keyframe.cloud:
            keyframe.cloud.unpack()
    except WireError as error:
        return str(error)
    return None
