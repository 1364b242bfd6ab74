"""Thresholds for inferring a source's layouts, units and clocks."""

from dataclasses import dataclass

from loopline_shared.geometry.time import SECOND


@dataclass(frozen=True)
class AzimuthThresholds:
    """These recognise the order in which a LiDAR without point times stores its points."""

    min_points: int = 500  # points: fewer do not show an order
    azimuth_samples: int = 60  # per sweep: coarse enough to step over the beams of one column
    elevation_samples: int = 12  # per sweep: coarse enough to step from ring to ring
    max_revolutions: float = 1.2  # revolutions: a sweep stored by columns goes round about once
    azimuth_monotonic_share: float = 0.9  # share of steps: most, but not all, must have one sign
    elevation_monotonic_share: float = 0.7  # share of steps: likewise, of the few elevation samples
    max_step_in_ring: float = 5e-4  # rad: neighbours in a ring have nearly the same elevation
    max_interleaved_lines: int = 6  # lines: the most that are tried for a non-repeating scanner
    min_ring_step: float = 2e-3  # rad: a smaller change of elevation does not start a ring
    ring_step_divisor: int = 4  # ratio: nor does one this many times smaller than the largest change
    max_rings: int = 300  # rings: bounds the pairwise comparison of their starts
    start_tolerance: float = 0.01  # rad: rings that start this close start at the same azimuth
    start_margin: float = 1e-3  # rad: keeps a point just before the start from wrapping to the sweep's end


@dataclass(frozen=True)
class ClockThresholds:
    """These decide when two sensors are on different clocks, and when a clock has jumped."""

    max_delay: int = SECOND // 2  # ns: beyond any driver's delay; odometry estimates smaller offsets itself
    max_gnss_delay: int = 2 * SECOND  # ns: a receiver may deliver a fix later than a driver delivers a scan
    max_stamp_step: int = SECOND  # ns: a larger step is compared with the arrival times, as it may be a jump
    min_jump_duration: int = SECOND // 4  # ns: a jump that lasts less is a glitch, and its readings are dropped
    same_jump: int = SECOND // 8  # ns: jumps that differ by less are one jump, measured with jitter
    delay_smoothing: int = 50  # readings: the usual delay is averaged over about this many


@dataclass(frozen=True)
class PointTimeThresholds:
    """These decide whether a field holds the times of one sweep, and in which unit."""

    min_period: float = 0.05  # s: a sweep is assumed to last at least this (20 Hz) when the unit is inferred
    max_period: float = 0.2  # s: and at most this (5 Hz)
    min_span: float = 1e-30  # the field's unit: values that span less are all equal
    max_float32_ratio: float = 1e5  # value over span: beyond this, float32 cannot resolve the sweep
    max_periods: int = 4  # periods: times farther than this from each other or an origin are not of its sweep


@dataclass(frozen=True)
class CloudThresholds:
    """These interpret a cloud's timing, frame and intensity.

    A spread is the median distance of the points from their median.
    """

    remembered_layouts: int = 16  # of points: each LiDAR has one, and a damaged input any number
    default_period: float = 0.1  # s: 10 Hz, assumed when the stamps give no period
    min_start_delay: float = 0.9  # periods: a header that is a whole sweep old marks the start of the sweep
    max_start_delay: float = 5  # periods: a longer delay is not explained by the sweep
    max_time_span: float = 1  # s: point times that span more are corrupt
    max_raw_period: float = 0.25  # s: scans farther apart have been selected, and so already processed
    sensor_height: float = 1.5  # m: assumed above the median point when the sensor's position is unknown
    max_spread: float = 500.0  # m: a wider cloud is not one sweep in metres
    max_range: float = 500.0  # m: survey LiDARs on drones reach 450
    near_distance: float = 80.0  # m: a cloud nearer to its origin shows its frame only by motion
    far_spreads: float = 4.0  # spreads from the origin: a nearer cloud is taken to be in the sensor frame
    very_far_spreads: float = 8.0  # spreads from the origin: a 38 degree field of view puts a wall at about 6
    ahead_cosine: float = 0.75  # cosine: a narrow-field sensor looks along its x axis
    axis_cosine: float = 0.96  # cosine: or along any axis of a rig's frame
    intensity_percentile: float = 99  # percent: a few retroreflectors should not darken the rest


@dataclass(frozen=True)
class WarmUpThresholds:
    """These set how much of a source is buffered to infer its layouts, units and clocks."""

    min_clouds: int = 5  # clouds of each LiDAR: enough to infer from
    min_imu_samples: int = 100  # samples: enough to infer from
    max_sweeps: int = 30  # sweeps: bounds the wait for a sensor that starts late
    max_arrivals: int = 100_000  # readings: bounds memory during that wait
    min_duration: int = 35 * SECOND // 100  # ns: slices then show a revolution and most of the next at 5 Hz
    min_untimed_clouds: int = 20  # clouds: serves the same purpose where the stamps are made up
    max_points: int = 2_000_000  # points: bounds memory if the stamps do not advance
    max_slices: int = 5000  # clouds: likewise
    max_sweep_rate: int = 40  # Hz: faster messages are slices, and count as sweeps by their duration


@dataclass(frozen=True)
class ImuUnitThresholds:
    """These infer an IMU's units from the size and the noise of its first samples."""

    min_magnitude_in_g: float = 0.7  # the source's unit: gravity alone gives 1 in g, and 9.81 in m/s2
    max_magnitude_in_g: float = 2  # the source's unit: likewise
    min_plausible: float = 0.6  # g: a lower median means a wrong unit, or that gravity was removed
    max_plausible: float = 2  # g: a higher median means a wrong unit
    min_samples: int = 20  # samples: fewer do not show the noise
    rate_percentile: float = 75  # percent: ignores brief peaks of angular velocity
    max_rate: float = 12  # rad/s: faster than a rig rotates, so such values are deg/s
    max_rate_noise: float = 0.2  # rad/s, of third differences: a noisier gyro may be in deg/s
    max_noise_ratio: float = 1.2  # gyro over accelerometer noise: vibration raises both, a wrong unit only one


@dataclass(frozen=True)
class MergingThresholds:
    """These set how the scans of several LiDARs are merged."""

    max_waiting_scans: int = 2  # scans of the main LiDAR: bounds the wait for a late LiDAR
    kept_scans: int = 8  # scans of each other LiDAR: bounds memory
    max_sweep: float = 0.25  # s: after a gap, older points are not merged
    min_range: float = 0.7  # m: removes the rig itself; odometry's min_range covers only the main LiDAR


@dataclass(frozen=True)
class SliceThresholds:
    """These decide whether messages are slices of a sweep, and how many make a scan."""

    scan_duration: float = 0.1  # s: for a pattern that never repeats, as in Livox's drivers
    min_revolution: float = 0.04  # s: a faster revolution is a prism's, which does not fill the field of view
    max_revolution: float = 1.0  # s: a slower repetition is not taken for a revolution
    max_slice_period: float = 0.25  # s: messages farther apart are whole sweeps
    min_messages: int = 4  # messages with points: fewer show no pattern
    max_slice: float = 0.04  # s: more of a pattern that never repeats can be tracked as it is
    max_sparse_slice: float = 0.065  # s: the same, for messages that cover little of the field of view
    min_3d_sweep: float = 0.022  # s: faster messages are compared in the finest cells
    min_sweep: float = 0.008  # s: the fastest 2D scanners make 100 sweeps a second
    cell_sizes: tuple[float, ...] = (6.0, 3.0, 1.5)  # degrees: coarse for a downsampled sweep, fine if narrow
    elevation_offset: float = 0.43  # cells: keeps cell borders off the round elevations of beams
    min_cells: int = 100  # cells in the field of view: with fewer, the next size is taken
    max_shared: float = 0.7  # share of directions in another message too: a handheld's sweeps have over 0.75
    max_shared_if_sparse: float = 0.35  # share: a Mid-360's real slices have 0.12 to 0.26
    min_new: float = 0.4  # share of directions not in the message before: sweeps have 0.1, slices over 0.55
    min_new_in_sector: float = 0.7  # share: sectors meet only at their edges
    burst_ratio: int = 4  # mean gap over lower quartile: more means that packets are stamped in bursts
    min_revisited: float = 0.25  # revisits per cell: fewer show no revolution
    revisit_tolerances: tuple[float, ...] = (1.2, 0.8)  # periods, by pass: a revolution may end within a slice
    relative_revisit_tolerance: float = 0.1  # share of the revolution: the least tolerance, for short slices
    min_regular: float = 0.8  # share of revisits: a spinning LiDAR makes these after one revolution
    max_scan_length: float = 1.5  # scan durations: a gap that would stretch a scan further ends it
    min_scan_length: float = 0.499  # scan durations: half a scan, less rounding, is still passed on
    sample_size: int = 40_000  # points of a message: bounds the cost


AZIMUTH = AzimuthThresholds()
CLOCKS = ClockThresholds()
POINT_TIMES = PointTimeThresholds()
CLOUDS = CloudThresholds()
WARM_UP = WarmUpThresholds()
IMU_UNITS = ImuUnitThresholds()
MERGING = MergingThresholds()
SLICES = SliceThresholds()
