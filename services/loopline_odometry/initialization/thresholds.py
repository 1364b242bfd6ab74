"""The tuning of a run's start."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class StartThresholds:
    """How the first second is tracked, and how uncertain its first state is."""

    scans: int = 10  # held for the start, a second at the usual rate
    seconds: float = 1.0  # after which fewer scans will do
    fewest_scans: int = 3  # in that case, to show a velocity and its change
    passes: int = 2  # with an IMU: one to find gravity, and one to find the velocity with it
    early_scans: int = 3  # after the first, whose positions correct the first velocity
    better_motion: float = 1.03  # times the score, for a larger first motion to replace a smaller one
    better_without_imu: float = 1.1  # times the score, for the LiDAR alone to replace a wrongly modelled IMU
    least_force: float = 1.0  # m/s2, from which the accelerometer's mean shows a direction
    ground_tolerance: float = 0.15  # metres, since the first sweep is not deskewed
    steepest_ground: float = 0.7  # cosine of its angle to the LiDAR's own plane
    rough_velocity_sigma: float = 0.5  # m/s, of a velocity from two sweeps
    rough_rate_sigma: float = 0.3  # rad/s, the same
    rough_gravity_sigma: float = 3.0  # m/s2; the mean force holds any acceleration of the rig too
    gyro_bias_sigma: float = 0.02  # rad/s, of a cheap gyro at power-on
    accel_bias_sigma: float = 0.1  # m/s2, the same
    velocity_sigma: float = 0.1  # m/s, after the passes
    gravity_sigma: float = 0.3  # m/s2, after the passes
    position_sigma: float = 0.03  # metres on top of the lever arm's, for the first sweep's deskewing


@dataclass(frozen=True)
class FirstMotionThresholds:
    """Where the motion between the first two sweeps is sought."""

    fastest: float = 46.0  # m/s, a little over a motorway's
    spacing: float = 1.5  # metres between guesses, about twice what one of them reaches
    most_spacings: int = 6  # from rest, which is the fastest speed at 5 Hz
    yaws: tuple[float, ...] = (0.0, 0.15, -0.15, 0.3, -0.3, 0.45, -0.45)  # radians, for a rig that turns on the spot
    spread_points: int = 900  # of the second sweep, from which the first two stages take theirs
    screening_points: int = 450  # for every guess, so few
    screening_widths: tuple[float, ...] = (0.6, 0.25, 0.08)  # metres of error that registration expects
    finalists: int = 6  # distinct poses that are compared
    comparing_points: int = 1500  # for those
    comparing_widths: tuple[float, ...] = (0.25, 0.08, 0.02)  # metres
    final_points: int = 6000  # for the candidates, which is a whole sweep
    final_widths: tuple[float, ...] = (0.08, 0.02, 0.0)  # metres
    voxel_share: float = 0.6  # of the spread points' spacing, for the finest voxel
    smallest_voxel: float = 0.5  # metres; one sweep cannot fill smaller ones
    largest_voxel: float = 1.0  # metres, for the finest; the coarser ones reach far enough
    levels: int = 4  # voxel sizes, one more than in tracking, since the guesses are rough
    capacity: int = 1 << 16  # voxels, enough for one sweep
    alike: float = 0.93  # of the best score, within which one pair of sweeps cannot tell two motions apart
    possible: float = 0.7  # of the best score; traffic that keeps pace, or a sparse sweep, makes the truth this poor
    least_false_motion: float = 0.1  # metres, below which a motion is as good as rest
    most_false_motion: float = 1.0  # metres that two sparse sweeps can show of a motion that is not there
    same_translation: float = 0.3  # metres within which two guesses have led to one pose
    same_rotation: float = 0.03  # radians, the same
    overlap: float = 0.1  # of a sweep, from which two scans repeat each other's points


@dataclass(frozen=True)
class TimingThresholds:
    """How scans without point times are told to be raw or deskewed."""

    stretch: int = 12  # scans in one comparison, enough to see a surface from two sides
    fewest_scans: int = 3  # for the velocity of the middle one
    least_smear: float = 0.05  # metres that a point moves within a sweep; with less, the two ways look alike
    typical_range: float = 10.0  # metres; turns an angular velocity into a smear
    switching_lead: float = 0.04  # in summed sharpness; a straight drive on real KITTI gives about 0.07 a stretch
    deciding_lead: float = 0.25  # in summed sharpness, which ends the comparisons
    most_comparisons: int = 20  # bounds their cost
    matched_points: int = 2000  # of each sweep, as many as tracking matches
    smallest_voxel: float = 0.25  # metres; in a smaller one, range noise hides the plane
    search_widths: tuple[float, ...] = (0.1, 0.03, 0.0)  # metres of error that the stages of registration expect
    levels: int = 3  # voxel sizes, as in tracking
    capacity: int = 1 << 17  # voxels, enough for one stretch
    steps: int = 2  # for each stage, since tracking has given a close guess


@dataclass(frozen=True)
class LevellingThresholds:
    """How the scene levels a run that has no accelerometer."""

    most_clouds: int = 40  # spread over the stretch; more only repeat the same walls
    level_enough: float = math.radians(1.0)  # the scene is no surer, so a sensor that is as level keeps its own axes


START = StartThresholds()
FIRST_MOTION = FirstMotionThresholds()
TIMING = TimingThresholds()
LEVELLING = LevellingThresholds()
