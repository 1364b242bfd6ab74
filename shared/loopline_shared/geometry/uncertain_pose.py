"""Inverts, chains and fuses relative poses together with their covariances, to first order."""

from typing import NamedTuple

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import adjoint, invert, make_pose, rotation_exp, rotation_log


class UncertainPose(NamedTuple):
    """Holds the pose of a frame b in a frame a."""

    pose: Array  # (4, 4) a_from_b
    covariance: Array  # (6, 6) in b's frame: rotation (rad), then translation (m)

    @classmethod
    def exact(cls, pose: Array) -> "UncertainPose":
        return cls(pose, np.zeros((6, 6)))

    def inverse(self) -> "UncertainPose":
        to_a = adjoint(self.pose)
        return UncertainPose(invert(self.pose), to_a @ self.covariance @ to_a.T)

    def then(self, b_from_c: "UncertainPose") -> "UncertainPose":
        """Returns a_from_c, for errors that are independent."""
        to_c = adjoint(invert(b_from_c.pose))
        return UncertainPose(self.pose @ b_from_c.pose, to_c @ self.covariance @ to_c.T + b_from_c.covariance)

    def fused(self, other: "UncertainPose") -> "UncertainPose":
        """Returns the best estimate from two independent measurements of one pose."""
        difference = invert(self.pose) @ other.pose
        gain = np.linalg.solve(self.covariance + other.covariance, self.covariance).T
        step = gain @ np.concatenate([rotation_log(difference[:3, :3]), difference[:3, 3]])
        covariance = gain @ other.covariance
        return UncertainPose(self.pose @ make_pose(rotation_exp(step[:3]), step[3:]), (covariance + covariance.T) / 2)
