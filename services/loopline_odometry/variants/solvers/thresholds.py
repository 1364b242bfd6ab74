"""The tuning of the papers' estimators."""

from dataclasses import dataclass


@dataclass(frozen=True)
class RobotCentredThresholds:
    """What the robot-centred filter matches against, and how far its mapping stage may correct it."""

    least_points: int = 4500  # in the filter's map: one full sweep, or three of NCLT's, on one of which it slides
    most_scans: int = 4  # in that map, however sparse they are
    score_variability: float = 0.25  # of the score against one scan, with an IMU; less tries recovery in vain
    faint_information: float = 100.0  # 1/m2 along a free direction; less comes from what travels with the sensor
    nearly_due: float = 0.97  # of the way to the next keyframe, from which a scan is registered to the submap
    rotation_bias: float = 0.003  # radians from keyframe to keyframe, which the filter's covariance does not show
    translation_bias: float = 0.02  # metres, the same: scan lines on the ground travel with the sensor


@dataclass(frozen=True)
class TwoStepThresholds:
    """How the two-step front end finds the motion without an IMU."""

    unsteadiness: float = 0.5  # sweeps of the rate's sigma; a half makes the rate the step between two rigid fits


ROBOT_CENTRED = RobotCentredThresholds()
TWO_STEP = TwoStepThresholds()


@dataclass(frozen=True)
class WindowThresholds:
    """The sliding window's size and noise (Chen et al.)."""

    size: int = 7  # scans, as in the paper
    fewest_steps: int = 10  # of preintegration in one interval, so that a slow IMU is interpolated
    force_noise: float = 0.01  # m/s2 per root Hz
    force_noise_per_gap: float = 1.5  # more for each second between samples
    rate_noise: float = 0.001  # rad/s per root Hz
    rate_noise_per_gap: float = 0.1  # more for each second between samples
    integration_variance: float = 1e-6  # square metres a second, which keeps the factor well conditioned
    accel_bias_walk: float = 3e-3  # m/s2 per root second
    gyro_bias_walk: float = 1e-4  # rad/s per root second
    first_pose_sigma: float = 0.05  # radians and metres, of the filter's pose that a window starts from
    first_velocity_sigma: float = 0.2  # m/s, the same
    first_accel_bias_sigma: float = 0.1  # m/s2, the same
    first_gyro_bias_sigma: float = 0.005  # rad/s, the same
    rotation_damping: float = 100.0  # information that holds a rotation which the scan leaves free
    translation_damping: float = 0.01  # the same for a translation


WINDOW = WindowThresholds()
