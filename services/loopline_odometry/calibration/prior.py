"""What is known of the rig's calibration before tracking."""

from typing import NamedTuple

import numpy as np

from loopline_odometry.calibration.thresholds import PRIOR
from loopline_odometry.filter import state as s
from loopline_odometry.filter.state import State
from loopline_odometry.imu.model import ImuModel
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import make_pose
from loopline_shared.messages import Rig


class Findings(NamedTuple):
    """What only tracking shows of an input, and a second attempt at it can start from."""

    imu: ImuModel
    is_deskewed: bool | None = None  # of scans without point times; None while that is open

    @classmethod
    def assumed(cls, rig: Rig) -> "Findings":
        return cls(ImuModel(np.eye(3) if rig.imu_from_lidar is None else rig.imu_from_lidar[:3, :3]))


class CalibrationPrior(NamedTuple):
    """The calibration that a run starts from, and which parts of it the filter may refine."""

    state: State  # only its extrinsics and time offset count
    is_refined: bool
    has_lever_arm: bool
    is_rotation_found: bool = False  # from motion, in an earlier attempt

    @classmethod
    def of(cls, rig: Rig, model: ImuModel, is_refined: bool) -> "CalibrationPrior":
        lever_arm = np.zeros(3) if rig.imu_from_lidar is None else rig.imu_from_lidar[:3, 3]
        state = State(
            imu_from_lidar=make_pose(model.rotation, lever_arm),
            time_offset=model.time_offset,
        )
        is_found = not np.array_equal(model.rotation, Findings.assumed(rig).imu.rotation)
        return cls(state, is_refined, rig.imu_from_lidar is not None and rig.lever_is_known, is_found)

    def sigmas(self, has_imu: bool) -> Array:
        """Gives SIZE sigmas of the error state. A part whose sigma is zero is held fixed."""
        sigmas = np.zeros(s.SIZE)
        if self.is_refined and has_imu:
            sigmas[s.EXTRINSIC_ROTATION] = PRIOR.extrinsic_rotation
            sigmas[s.EXTRINSIC_ROTATION] *= PRIOR.corrected_rotation_factor if self.is_rotation_found else 1
            sigmas[s.TIME_OFFSET] = PRIOR.time_offset
            sigmas[s.LEVER_ARM] = PRIOR.known_lever_arm if self.has_lever_arm else PRIOR.unknown_lever_arm
        return sigmas

    def restart_sigmas(self) -> Array:
        """Gives the same for a filter that takes the IMU up again in mid-run."""
        sigmas = self._replace(is_rotation_found=True).sigmas(has_imu=True)
        sigmas[s.ATTITUDE] = sigmas[s.EXTRINSIC_ROTATION] + PRIOR.restart_attitude
        sigmas[s.POSITION] = sigmas[s.LEVER_ARM] + PRIOR.restart_position
        sigmas[s.VELOCITY] = PRIOR.restart_velocity
        sigmas[s.GYRO_BIAS] = PRIOR.restart_gyro_bias
        sigmas[s.ACCEL_BIAS] = PRIOR.restart_accel_bias
        sigmas[s.GRAVITY_VECTOR] = PRIOR.restart_gravity
        return sigmas
