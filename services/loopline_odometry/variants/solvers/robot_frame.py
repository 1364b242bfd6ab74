"""Moves the filter's quantities between the robot's frame and another (equations C1 and C2 of docs/estimator.md)."""

import numpy as np

from loopline_odometry.filter import state as s
from loopline_odometry.filter.state import Belief, State
from loopline_odometry.filter.tracker import TrackedScan
from loopline_odometry.preprocessing.sweep import PlacedSweep
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import invert, make_pose, skew, transform


def composed(belief: Belief) -> tuple[Belief, Array]:
    """Gives the belief in the frame that the robot now has, and that frame's 4 x 4 pose in the old one."""
    state, covariance = belief
    old_from_new = make_pose(state.rotation, state.position)
    change = s.padded(composition(state), len(covariance))
    centred = belief_in(invert(old_from_new), Belief(state, change @ covariance @ change.T))
    # Exactly, or rounding would be squared at each scan.
    return centred._replace(state=centred.state._replace(rotation=np.eye(3), position=np.zeros(3))), old_from_new


def composition(state: State) -> Array:
    """Gives the SIZE x SIZE map from errors against the old frame to errors against the new, both in the old axes.

    The new frame is tied to the scan, so the LiDAR's pose has no error in it. The IMU's stays as uncertain as the
    extrinsics and the time offset are, which lets them go on being calibrated.
    """
    lever_arm = state.rotation @ state.imu_from_lidar[:3, 3]
    angular_velocity = state.rotation @ state.rate_correction
    turn, shift = np.zeros((2, 3, s.SIZE))  # of the new frame, about the IMU
    turn[:, s.ATTITUDE], shift[:, s.POSITION] = np.eye(3), np.eye(3)
    turn[:, s.EXTRINSIC_ROTATION], shift[:, s.EXTRINSIC_ROTATION] = state.rotation, skew(lever_arm) @ state.rotation
    turn[:, s.TIME_OFFSET], shift[:, s.TIME_OFFSET] = angular_velocity, state.velocity
    shift[:, s.LEVER_ARM] = state.rotation
    change = np.eye(s.SIZE)
    change[s.ATTITUDE] -= turn
    change[s.POSITION] -= shift
    change[s.VELOCITY] += skew(state.velocity) @ turn
    change[s.GRAVITY_VECTOR] += skew(state.gravity) @ turn
    return change


def state_in(new_from_old: Array, state: State) -> State:
    """Expresses a state in another frame, by a 4 x 4 transform. The functions below do likewise."""
    rotation = new_from_old[:3, :3]
    return state._replace(
        rotation=rotation @ state.rotation,
        position=rotation @ state.position + new_from_old[:3, 3],
        velocity=rotation @ state.velocity,
        gravity=rotation @ state.gravity,
    )


def belief_in(new_from_old: Array, belief: Belief) -> Belief:
    axes = np.eye(len(belief.covariance))
    for part in (s.ATTITUDE, s.POSITION, s.VELOCITY, s.GRAVITY_VECTOR):
        axes[part, part] = new_from_old[:3, :3]
    return Belief(state_in(new_from_old, belief.state), axes @ belief.covariance @ axes.T)


def placed_in(new_from_old: Array, placed: PlacedSweep) -> PlacedSweep:
    poses = poses_in(new_from_old, placed.poses)
    return PlacedSweep(transform(new_from_old, placed.points), placed.times, poses[-1, :, 3].copy(), poses)


def poses_in(new_from_old: Array, poses: Array) -> Array:
    """Takes and gives one 3 x 4 pose, or K x 3 x 4."""
    moved = new_from_old[:3, :3] @ poses
    moved[..., 3] += new_from_old[:3, 3]
    return moved


def tracked_in(new_from_old: Array, tracked: TrackedScan) -> TrackedScan:
    rotation, system = new_from_old[:3, :3], tracked.system
    if system:
        axes = np.eye(len(system.augmented))
        for first in range(0, len(axes) - 1, 3):
            axes[first : first + 3, first : first + 3] = rotation
        matched, agreeing = (rotation @ each @ rotation.T for each in (system.fitness.matched, system.fitness.agreeing))
        system = system._replace(
            augmented=axes @ system.augmented @ axes.T,
            fitness=system.fitness._replace(matched=matched, agreeing=agreeing),
            degenerate_directions=[rotation @ each for each in system.degenerate_directions],
        )
    return tracked._replace(
        placed=placed_in(new_from_old, tracked.placed),
        world_from_lidar=new_from_old @ tracked.world_from_lidar,
        middle_pose=poses_in(new_from_old, tracked.middle_pose),
        belief=belief_in(new_from_old, tracked.belief),
        system=system,
    )
