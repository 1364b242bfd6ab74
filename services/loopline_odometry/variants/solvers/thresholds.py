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
    """Which scans are the window's keyframes, and when their factors are made again (Chen et al.)."""

    keyframe_distance: float = 0.5  # metres, the stride at which the map keeps edges and patches
    keyframe_angle: float = 0.17  # radians, which bring a new part of the scene into a narrow view
    keyframe_seconds: float = 0.45  # so that the biases stay tied down while the rig stands
    most_iterations: int = 6  # the filter's pose is a good first guess, which needs one or two
    narrowing: float = 3.0  # divisor of the newest keyframe's search width, for each iteration
    relinearise_step: float = 0.01  # metres by which points have moved; less than their noise hardly changes a weight
    rematch_step: float = 0.1  # metres, from which a point may belong to another line or plane


WINDOW = WindowThresholds()
