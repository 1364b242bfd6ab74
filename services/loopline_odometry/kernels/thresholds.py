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


class ProcessNoise(NamedTuple):
    """Floors of the process noise. What the samples themselves show is added, so no data sheet is needed."""

    gyro: float = 2e-4  # rad/s per root Hz, of a good MEMS gyro
    accelerometer: float = 5e-3  # m/s2 per root Hz, of a good MEMS accelerometer
    gyro_bias_walk: float = 5e-5  # rad/s per root second
    accelerometer_bias_walk: float = 1e-3  # m/s2 per root second
    time_offset_walk: float = 1e-4  # seconds per root second; free clocks part by tens of microseconds a second
    gyro_scale_error: float = 0.003  # of the rate, which the state does not model
    map_tilt_walk: float = 5e-5  # radians per root metre; gravity is held in the map's frame, whose tilt drifts
    unsteadiness: float = 0.1  # of a change in velocity or rate, that happens within one scan without an IMU
    sample_error_share: float = 0.3  # of the squared difference between neighbouring samples; the rest is motion
    single_sample_variance: float = 0.01  # squared units of a reading, where one sample cannot show its own noise


class MovedPatchThresholds(NamedTuple):
    """When a patch of surface has moved."""

    fewest_points: int = 5  # in a patch, for their mean to say anything
    moved: float = 1.2  # sigmas of mean residual; the front of a surface that the map has smeared lies at 1.7
    largest_residual: float = 3.0  # sigmas, so that one stray point cannot speak for a patch
    same_face: float = 0.6  # least cosine between a point's normal and its patch's


class PoleThresholds(NamedTuple):
    """When a voxel holds a pole."""

    fewest_points: int = 4  # two make a line, and the rest must show that it is one
    thickest: float = 0.12  # metres of sigma across it; a thicker trunk gives planes
    shortest: float = 0.15  # metres of sigma along it
    slenderness: float = 6.0  # variance along it over that across
    upright: float = 0.9  # least cosine to the LiDAR's own axis; a scan line is at right angles to that
    longest_range: float = 30.0  # metres; farther along a wall, one column of beams looks like a pole
    noise: float = 0.03  # metres of sigma on top of its own, as a pole is seen from a new side in each scan


STRAPDOWN = StrapdownThresholds()
NOISE = ProcessNoise()
PATCH = MovedPatchThresholds()
POLE = PoleThresholds()
