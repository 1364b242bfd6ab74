"""The tuning that is compiled into the kernels. It lies beside them so that a change recompiles them."""

from typing import NamedTuple


class StrapdownThresholds(NamedTuple):
    """How samples are integrated, and when a channel is stuck."""

    longest_step: float = 0.005  # seconds; a slow IMU is interpolated
    most_steps: int = 400  # over one interval, which bounds the work after a long pause
    smallest_force_range: float = 15.0  # m/s2, just under the narrowest range that IMUs are sold with
    smallest_rate_range: float = 1.5  # rad/s, the same
    saturated_repeats: int = 3  # of an extreme value, which motion never gives
    frozen_repeats: int = 12  # of any other value, which noise never gives


class MovedPatchThresholds(NamedTuple):
    """When a patch of surface has moved."""

    fewest_points: int = 5  # in a patch, for their mean to say anything
    moved: float = 1.2  # sigmas of mean residual; the front of a surface that the map has smeared lies at 1.7
    largest_residual: float = 3.0  # sigmas, so that one stray point cannot speak for a patch
    same_face: float = 0.6  # least cosine between a point's normal and its patch's


STRAPDOWN = StrapdownThresholds()
PATCH = MovedPatchThresholds()
