"""Tells the user what was wrong with the IMU, and what was done about it."""

import math

from loopline_odometry.calibration.imu_supervisor import ImuSupervisor
from loopline_odometry.calibration.thresholds import SUPERVISION
from loopline_odometry.filter.state import State
from loopline_shared.geometry.se3 import make_pose, separation, to_row
from loopline_shared.messages import Rig


def imu_warnings(supervisor: ImuSupervisor, state: State, rig: Rig) -> dict[str, str]:
    """Gives the warnings by subject. `state` is the filter's newest, so the figures in them are its best."""
    found = {fault: f"{fault}; odometry went on without it meanwhile" for fault in sorted(supervisor.faults)}
    given, model = make_pose() if rig.imu_from_lidar is None else rig.imu_from_lidar, supervisor.model
    if (angle := separation(state.imu_from_lidar, given)[1]) > SUPERVISION.wrong_rotation:
        row = to_row(make_pose(state.imu_from_lidar[:3, :3], given[:3, 3])).round(3) + 0.0
        found["extrinsics"] = (
            f"the LiDAR-IMU rotation is {math.degrees(angle):.0f} degrees from the "
            f"{'assumed' if rig.imu_from_lidar is None else 'given'} one, and was corrected; "
            f"to start right, use --set input.imu_from_lidar=[{','.join(f'{value:.3f}' for value in row)}]"
        )
    if abs(state.time_offset) > SUPERVISION.wrong_offset:
        found["clock"] = (
            f"the IMU's stamps are {state.time_offset * 1e3:+.0f} ms from the LiDAR's clock, and were corrected; "
            f"to start right, add {-state.time_offset:.3f} to input.imu_clock_offset"
        )
    if model.rate_scale != 1:
        found["gyro unit"] = (
            "the gyro reads degrees a second, and was converted; to start right, set input.angular_velocity_unit=deg/s"
        )
    if model.force_scale < 0:
        found["sign"] = (
            "the accelerometer's sign is reversed, and was corrected; its driver should report +9.81 upwards at rest"
        )
    if not model.force_scale:
        found["gravity"] = (
            "the accelerometer does not feel gravity and the LiDAR's motion, and was set aside; "
            "check input.acceleration_unit, and that the driver does not remove gravity"
        )
    notable_scans = max(SUPERVISION.scans_without_gyro, supervisor.scans * SUPERVISION.share_without_gyro)
    if supervisor.scans_without_gyro >= notable_scans:
        found["gyro"] = (
            "the gyro disagreed with the turns that the LiDAR saw, and was set aside; no rotation, unit or clock "
            "offset explains it, so look for vibration, a loose IMU, or axes that are not right-handed"
        )
    return found
