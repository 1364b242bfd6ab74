"""The velocities of live poses, against the simulator's."""

import numpy as np
from support import scenes

from loopline_odometry.odometry import OdometryPipeline
from loopline_shared.config.settings import OdometrySettings
from loopline_shared.geometry.se3 import make_pose, rotation_exp, rotation_log
from loopline_shared.messages import Imu, Rig, Scan

STEP = 1_000_000  # ns


def test_the_twist_is_the_lidars_at_each_scan_and_at_each_imu_sample():
    far_and_rotated = make_pose(rotation_exp(np.array([0.2, 0.1, 1.5])), (1.0, 0.5, 0.8))
    drive = scenes.street(sway=0.06, beams=16, columns=300, imu_from_lidar=far_and_rotated)
    pipeline, motions = OdometryPipeline(OdometrySettings(), Rig(imu_from_lidar=far_and_rotated)), []
    for message in drive.messages(3):
        if isinstance(message, Scan):
            pipeline.add_scan(message)
            motions.append(pipeline.latest)
            continue
        for at in range(len(message.stamps)):
            columns = ("stamps", "acceleration", "angular_velocity")
            pipeline.add_imu(Imu(**{name: getattr(message, name)[at : at + 1] for name in columns}))
            motions.append(pipeline.newest_motion())
    rate_errors, velocity_errors = [], []
    for motion in filter(None, motions[len(motions) // 2 :]):
        before, after = drive.truth([motion.stamp - STEP, motion.stamp + STEP])
        rate = rotation_log(before[:3, :3].T @ after[:3, :3]) / (2e-9 * STEP)
        velocity = (after[:3, 3] - before[:3, 3]) @ before[:3, :3] / (2e-9 * STEP)
        rate_errors.append(np.linalg.norm(motion.angular_velocity - rate))
        velocity_errors.append(np.linalg.norm(motion.velocity @ motion.odom_from_lidar[:3, :3] - velocity))
    assert len(rate_errors) > 100 and np.mean(rate_errors) < 0.02 and np.mean(velocity_errors) < 0.04
