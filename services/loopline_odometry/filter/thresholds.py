"""The filter's tuning."""

from dataclasses import dataclass


@dataclass(frozen=True)
class UpdateThresholds:
    """How the iterated update searches and when it stops."""

    most_iterations: int = 15  # a good prediction needs two or three
    widest_translation: float = 0.5  # metres of search width; a wider kernel only admits wrong matches
    widest_rotation: float = 0.04  # radians, the same
    least_narrowing: float = 0.75  # factor for each iteration, so that the last one always judges the fit strictly
    most_narrowing: float = 3.0  # divisor for each iteration, so that a slow start is not cut off
    width_per_step: float = 2.0  # factor: the error that is left is taken to be twice the last step
    typical_range: float = 15.0  # metres; turns an angle into a distance
    converged_step: float = 0.01  # metres of change in one iteration, which is below a LiDAR's noise
    converged_width: float = 0.05  # metres of search width, within which a small step means convergence
    rematch_step: float = 0.03  # metres of change, within which points stay in their voxels
    rematch_width: float = 0.1  # metres of search width, above which finer voxels are still to come


@dataclass(frozen=True)
class AdaptiveNoiseThresholds:
    """How process noise is learnt from the updates. Its floors are compiled in, from kernels/thresholds.py."""

    least_rate_change: float = 0.03  # rad/s from one scan to the next, without an IMU
    least_velocity_change: float = 0.1  # m/s, the same
    first_change: float = 0.3  # rad/s and m/s from one scan to the next, before any correction has been seen
    adaptive_share: float = 0.3  # of the corrections with an IMU; well below 1, so that noise cannot feed on itself
    rise: float = 0.3  # weight of a larger correction, so that the noise follows a jolt at once
    fall: float = 0.1  # weight of a smaller one
    largest_correction: float = 9.0  # variance, so that one wild update does not last


@dataclass(frozen=True)
class TrackingThresholds:
    """When an update is accepted, and when tracking recovery is tried."""

    shortest_step: int = 100_000  # nanoseconds, so that a change of the time offset cannot turn time back
    confident_velocity: float = 0.15  # m/s of sigma, within which the IMU's prediction is trusted over the scan
    suspect_score: float = 0.8  # of the usual score, below which recovery is tried
    suspect_fit: float = 0.45  # worst fit below which recovery is tried
    uncertain_attitude: float = 0.1  # radians of predicted sigma, from which every other motion is tried
    overruling_fit: float = 0.6  # worst fit that recovery needs to overrule a confident IMU; dust fits anywhere
    least_fit: float = 0.25  # worst fit below which the scan is rejected
    least_share: float = 0.05  # of the points that must lie on the map's planes
    score_smoothing: float = 0.3  # weight of the newest scan in the usual score
    queue_speed: float = 4.0  # m/s; any faster, and the traffic around is too fast to stay on its planes
    steady_rate: float = 0.08  # rad/s; in a faster turn, errors of calibration make real walls seem to move


@dataclass(frozen=True)
class RecoveryThresholds:
    """Which other motions tracking recovery tries, and which it takes."""

    translation_sigma: float = 0.5  # metres of prior on each, about what one registration can reach
    rotation_sigma: float = 0.05  # radians, the same
    rotation_step: float = 0.15  # radians between them, three of those sigmas
    wide_yaw_steps: float = 2.3  # of those steps, for a sharp corner
    translations: tuple[float, ...] = (1.0, -1.0, 2.2, -2.2)  # metres along the weakest direction
    better_than_first: float = 1.15  # times the first score, since a wrong pose often scores a little better
    better_than_best: float = 1.03  # times the best score so far
    confirmations: int = 4  # attempts that end at the best pose, which settles it
    same_translation: float = 0.05  # metres within which two attempts ended at one pose
    same_rotation: float = 0.005  # radians, the same
    fewest_missing: float = 1.7  # scan intervals that a step must be long to mean missing scans
    most_missing: float = 12.0  # scan intervals beyond which the step is likelier to be wrong


@dataclass(frozen=True)
class HealthThresholds:
    """When a stretch of tracking becomes a problem in the verdict."""

    constrained_sigma: float = 0.04  # metres of position sigma, up to which the scene constrains the pose
    loose_sigma: float = 0.1  # metres of it, which spoil the map of a room
    drift_share: float = 0.005  # of the way since the pose was last constrained; ordinary drift, added to that
    loose_scans: float = 8.0  # in a row at that sigma, or fewer at a larger one; one loose pose is taken back
    long_degeneracy: float = 4.5  # seconds with a free direction, in which a cheap IMU drifts by decimetres
    degeneracy_decay: float = 0.3  # seconds of that, which each fully constrained second takes back
    longest_scan: float = 0.2  # seconds; scans that are farther apart were picked, and say little of the time between
    jump: float = 0.25  # metres by which a step differs from the one before, beyond any noise
    hardest_acceleration: float = 25.0  # m/s2; a racing drone reaches it, and no car or hand does for a whole scan
    room_travel: float = 10.0  # metres of travel, beyond which the limits on sigma and jumps grow with it
    road_factor: float = 3.0  # the most that they grow by
    settling_scans: int = 2  # after a start, in which the first guess at the velocity is still being corrected
    same_direction: float = 0.85  # least cosine between a long step and the last, if scans are only missing
    most_missing: float = 10.0  # times the last step's speed, for the same
    failing_jumps: float = 0.1  # of the steps that could be checked, from which the result has failed
    background_offset: float = 1.3  # sigmas off its planes in one direction; real streets reach half of it
    offset_scans: int = 5  # in a row that show it
    offset_scans_with_imu: int = 30  # longer than rejected traffic takes to pass through the background
    poor_fit: float = 0.6  # running worst fit; real recordings keep to about 0.75
    poor_fit_margin: float = 0.1  # above that, from where a poor stretch is taken to have begun
    fit_smoothing: float = 0.06  # weight of the newest scan, so that it takes seconds
    first_fit: float = 0.8  # where the running fit starts


UPDATE = UpdateThresholds()
ADAPTIVE = AdaptiveNoiseThresholds()
TRACKING = TrackingThresholds()
RECOVERY = RecoveryThresholds()
HEALTH = HealthThresholds()
