"""The tuning of the papers' estimators."""

from dataclasses import dataclass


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
