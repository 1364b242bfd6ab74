"""Checks a keyframe before it is stored, since every service will read it from then on."""

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.judging.thresholds import ADMISSION
from loopline_shared.messages import Keyframe
from loopline_shared.messages.wire import WireError


def find_defect(keyframe: Keyframe) -> str | None:
    """Returns why the keyframe must be refused, or None if it is valid."""
    map_from_odom = keyframe.placement.map_from_odom if keyframe.placement else None
    others = [pose for pose in (keyframe.odom_from_lidar, map_from_odom) if pose is not None]
    poses = np.concatenate([keyframe.scan_poses, others])
    if (
        np.abs(poses).max() > ADMISSION.largest_coordinate
        or np.abs(poses[:, 3] - [0, 0, 0, 1]).max() > ADMISSION.bottom_row_tolerance
    ):
        return "a pose is out of range"
    rotations = poses[:, :3, :3]
    orthogonality_error = np.abs(rotations @ rotations.transpose(0, 2, 1) - np.eye(3)).max()
    if orthogonality_error > ADMISSION.orthogonality_tolerance or np.linalg.det(rotations).min() < 0:
        return "a pose is not rigid"
    covariance = keyframe.motion_covariance
    if np.abs(covariance).max() > ADMISSION.largest_coordinate**2 or np.linalg.eigvalsh(covariance)[0] <= 0:
        return "its covariance is not positive definite"
    if any(_is_not_unit(each[:3]) for each in (keyframe.up, keyframe.ground) if each is not None):
        return "a direction is not a unit vector"
    try:
        if keyframe.cloud:
            keyframe.cloud.planes()
    except WireError as error:
        return str(error)
    return None


def _is_not_unit(vector: Array) -> bool:
    if np.abs(vector).max() > ADMISSION.largest_component:
        return True
    return bool(abs(vector @ vector - 1) > ADMISSION.unit_tolerance)
