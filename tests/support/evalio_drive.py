"""A simulated drive as a dataset of evalio, in its conventions."""

from enum import auto

import numpy as np
from evalio.datasets import Dataset, RawDataIter
from evalio.types import SE3, Duration, ImuMeasurement, ImuParams, LidarMeasurement, LidarParams, Point, Stamp
from evalio.types import Trajectory as EvalioTrajectory

from loopline.simulator.drive import EPOCH, PERIOD
from loopline_shared.geometry.se3 import make_pose, rotation_exp
from support import scenes

SCANS = 25
MOUNT = make_pose(rotation_exp(np.array([0.1, -0.15, 2.0])), (0.5, -0.3, 0.6))
DRIVE = scenes.street(sway=0.05, ramp_up=2.0, imu_from_lidar=MOUNT, beams=16, columns=300)


def sweep(index):
    """Row-major and stamped at its start, with photon counts, and a blank point for each ray with no return."""
    scan = DRIVE.sweep(index).scan
    offsets = scan.offsets + PERIOD
    elevations = np.degrees(np.arcsin(scan.points[:, 2] / np.linalg.norm(scan.points, axis=1)))
    rows = np.rint(np.interp(elevations, DRIVE.elevations, (0, DRIVE.beams - 1)))
    cells = (rows * DRIVE.columns + np.rint(offsets / PERIOD * DRIVE.columns) - 1).astype(int)
    points = [Point()] * (DRIVE.beams * DRIVE.columns)
    for cell, (x, y, z, intensity, offset) in zip(
        cells, np.c_[scan.points, scan.intensity, offsets].tolist(), strict=True
    ):
        points[cell] = Point(x=x, y=y, z=z, intensity=4000 * intensity, t=Duration.from_sec(offset))
    return LidarMeasurement(Stamp.from_nsec(scan.stamp) - Duration.from_sec(PERIOD), points)


class Simulated(Dataset):
    street = auto()

    def data_iter(self):
        """Merged by stamp, so each sweep comes before the IMU samples that cover it."""
        imu = DRIVE.imu(SCANS * PERIOD)
        stamps = map(Stamp.from_nsec, imu.stamps.tolist())
        samples = map(ImuMeasurement, stamps, imu.angular_velocity.copy(), imu.acceleration.copy())
        return RawDataIter(map(sweep, range(SCANS)), samples, SCANS)

    def ground_truth_raw(self):
        stamps = EPOCH + 10**7 * np.arange(10 * SCANS + 1)
        return EvalioTrajectory(
            stamps=[*map(Stamp.from_nsec, stamps.tolist())], poses=[*map(SE3.from_mat, DRIVE.truth(stamps))]
        )

    def imu_T_lidar(self):
        return SE3.from_mat(MOUNT)

    imu_T_gt = imu_T_lidar

    def imu_params(self):
        return ImuParams()

    def lidar_params(self):
        return LidarParams(num_rows=DRIVE.beams, num_columns=DRIVE.columns, min_range=0.0, max_range=100.0)

    def files(self):
        return []
