"""The two-step front end of Huang et al. (equation C4 of docs/estimator.md).

A sweep is deskewed once by the predicted motion, and registered as a rigid cloud. The motion that this finds then
deskews it a second time, for the map.
"""

import numpy as np

from loopline_odometry.filter import state as s
from loopline_odometry.filter.iekf import Filter, Update
from loopline_odometry.filter.prediction import Prediction
from loopline_odometry.filter.state import State
from loopline_odometry.local_map.interface import LinearSystem, LocalMap, SearchWidth
from loopline_odometry.variants.solvers.robot_frame import poses_in
from loopline_odometry.variants.solvers.thresholds import TWO_STEP
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import invert, make_pose
from loopline_shared.kernels.residuals import ANGULAR_VELOCITY, RESIDUAL, ROW


class TwoStepFilter(Filter):
    """Does the first step. The tracker does the second, when it places the sweep by the updated state."""

    def update(self, prediction: Prediction, local_map: LocalMap, least_information: float = 0.0) -> Update:
        """Frees the pose from each rate that no IMU measures. Else one wrong rate makes all later ones alternate."""
        covariance, slack = prediction.covariance.copy(), (TWO_STEP.unsteadiness * prediction.knots[0]) ** 2
        if prediction.imu.rates is None:
            covariance[s.ATTITUDE, s.ATTITUDE] += slack * _isotropic(covariance[s.RATE_CORRECTION, s.RATE_CORRECTION])
        if prediction.imu.forces is None:
            covariance[s.POSITION, s.POSITION] += slack * _isotropic(covariance[s.VELOCITY, s.VELOCITY])
        return super().update(prediction._replace(covariance=covariance), local_map, least_information)

    def linearise(self, prediction: Prediction, state: State, local_map: LocalMap, search: SearchWidth) -> LinearSystem:
        predicted = prediction.poses(prediction.state)
        middle = len(predicted) // 2
        before, after = (
            make_pose(each[middle, :, :3], each[middle, :, 3]) for each in (predicted, prediction.poses(state))
        )
        system = local_map.linearise(poses_in(after @ invert(before), predicted), search)
        # A rigid fit is right half way through the sweep, and not at its end.
        rigid = np.zeros((ROW, ROW))
        rigid[:ANGULAR_VELOCITY, :RESIDUAL] = np.hstack([np.eye(6), prediction.knots[middle] * np.eye(6)])
        rigid[RESIDUAL, RESIDUAL] = 1
        return system._replace(augmented=rigid.T @ system.augmented @ rigid)


def _isotropic(covariance: Array) -> Array:
    return covariance.trace() / 3 * np.eye(3)
