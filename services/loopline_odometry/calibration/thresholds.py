"""The tuning of self-calibration."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class PriorSigmas:
    """How far the filter may refine the calibration, and how uncertain it is after a correction."""

    extrinsic_rotation: float = 0.01  # radians, of one that was measured or drawn
    time_offset: float = 0.01  # seconds, of a driver's delay
    known_lever_arm: float = 0.005  # metres
    unknown_lever_arm: float = 0.3  # metres; most IMUs sit near their LiDAR
    corrected_rotation_factor: float = 3.0  # times the rotation's sigma, for one that was found from motion
    restart_attitude: float = 0.02  # radians on top of that, for the pose that was tracked meanwhile
    restart_position: float = 0.03  # metres on top of the lever arm's, the same
    restart_velocity: float = 0.3  # m/s, of the LiDAR's taken for the IMU's
    restart_gyro_bias: float = 0.02  # rad/s, as at power-on
    restart_accel_bias: float = 0.1  # m/s2, as at power-on
    restart_gravity: float = 3.0  # m/s2; one scan's mean force holds the rig's acceleration too


@dataclass(frozen=True)
class SupervisionThresholds:
    """When the IMU is checked, set aside, or reported."""

    history: float = 12.0  # seconds of motion that are compared, long enough to hold a turn or a change of speed
    check_interval: float = 0.5  # seconds between checks while the gyro disagrees
    calm_check_interval: float = 2.0  # seconds between them otherwise
    smoothing: float = 0.2  # weight of the newest step in the running errors
    gross_rate_error: float = 0.04  # rad/s at which the gyro is set aside
    steady_error_share: float = 0.3  # of the squared error of a constant rate, which a useful gyro stays under
    readmission_share: float = 0.25  # of those limits, for a gyro to be used again, so that it does not flicker
    gravity_factor: float = 3.0  # by which the mean force may differ from gravity, before it is set aside
    useless_force_error: float = 0.5  # m/s2 of typical error at which the accelerometer is set aside
    useless_force_factor: float = 1.5  # times the error without it, for the same
    useless_windows: int = 12  # that must show it, so that a lift's start does not
    known_lever_arm_sigma: float = 0.05  # metres, in the acceleration check
    unknown_lever_arm_sigma: float = 1.0  # metres, the same; a car's IMU may be in its boot
    wrong_rotation: float = math.radians(3)  # of the extrinsics, which tilts the map
    wrong_offset: float = 0.02  # seconds of the clocks, which bends a sweep; drivers differ by less
    scans_without_gyro: int = 30  # that are worth a warning
    share_without_gyro: float = 0.5  # of all scans, for the same; with fewer, it was the LiDAR that was misled


@dataclass(frozen=True)
class FitThresholds:
    """When another model of the IMU replaces the present one."""

    fewest_steps: int = 15  # for any fit
    rate_error: float = 0.02  # rad/s that need a cause
    force_error: float = 0.2  # m/s2 that need a cause
    improvement: float = 2.5  # times smaller an error
    rate_error_growth: float = 1.2  # factor that a model which mends the accelerometer may cost the gyro
    degrees_factor: float = 20.0  # a gyro this many times too fast reads degrees
    largest_gyro_bias: float = 0.15  # rad/s; more is a wrong model
    near_offset: float = 0.6  # seconds each way, which arrival times cannot tell
    near_spacing: float = 0.01  # seconds between the offsets tried there
    longest_offset: float = 5.0  # seconds each way; ingest has removed a larger one
    far_spacing: float = 0.02  # seconds between those, which the best is then refined within
    refining_offsets: int = 21  # in that refinement
    far_seconds: float = 4.0  # of motion that a far offset must explain, since a short stretch fits by chance
    far_error_share: float = 0.25  # of the turning that it may leave unexplained, since swaying repeats itself
    offset_improvement: float = 0.6  # of the error, that another offset must reach; gentle motion says little of time
    angle_spacing: float = 2.0  # degrees between the rotations tried about the main axis of turning
    least_rate_noise: float = 0.008  # rad/s, below which an error is no evidence
    least_force_noise: float = 0.05  # m/s2, the same
    plausible: float = 12.0  # chi-square above the best, within which a rotation cannot be ruled out
    upside_down: float = 25.0  # chi-square against a model under which the LiDAR hangs upside down
    widest_spread: float = math.radians(15)  # of the plausible rotations; the filter does the rest


@dataclass(frozen=True)
class AccelerationThresholds:
    """How accelerations are compared, and when the two sensors disagree."""

    stride: float = 0.5  # seconds between the three positions of one window; a centimetre is then 0.1 m/s2
    fewest_windows: int = 5  # for a comparison, and for an average
    noise: float = 0.1  # m/s2, against which the priors are weighed
    bias_sigma: float = 0.15  # m/s2, of a cheap accelerometer
    brief_error: float = 0.3  # m/s2 in one window, that are motion which the LiDAR missed or made up
    lasting_error: float = 0.16  # m/s2 over seconds; real KITTI stays under 0.06, and traffic creeps off at 0.3
    lasting_seconds: float = 1.0  # to each side of a window, over which noise averages out and a slow slip does not
    median_factor: float = 5.0  # times the median error, that a brief one must also exceed
    vibration_sigmas: float = 3.5  # the same, for what vibration explains
    model_error: float = 0.25  # of an acceleration that both agree on, which slow scans and errors of timing leave


@dataclass(frozen=True)
class BeamThresholds:
    """How beams are told apart by the elevations of their points."""

    table_size: int = 2048  # bins of the sine of elevation, each 0.06 degrees near the horizon
    least_density: float = 0.25  # of the mean bin's points, from which a bin is in a peak; upper beams see little
    widest_peak: float = 0.01  # radians; a beam that starts a centimetre off the origin spreads less
    least_share_in_peaks: float = 0.95  # of the points; with more between the peaks, beams would be mixed up
    most_beams: int = 64  # with offsets of their own, which bounds the work; beyond, neighbours share theirs


@dataclass(frozen=True)
class BeamPrior:
    """How large each term of the beam model may be, and how clearly it must show."""

    harmonic: float = 0.005  # radians of sigma for the first; the others have this over their order
    common_elevation: float = 0.005  # radians; KITTI's unit is 0.0036 off
    beam_angle: float = 0.004  # radians, from beam to beam
    common_range: float = 0.02  # metres, a data sheet's accuracy
    beam_range: float = 0.02  # metres, from beam to beam
    spread_iterations: int = 2  # that fit the per-beam sigmas to the unit; a third changes little
    least_log_odds: float = 3.0  # 20 to 1 for a term, below which it is held
    first_harmonic_log_odds: float = -2.0  # the same for the first of azimuth, since every encoder is a bit off centre
    log_odds_per_octave: float = 3.0  # more for each doubling of a harmonic's order
    least_azimuth: float = 2e-4  # radians of a harmonic; the scene alone gives up to half of it
    least_wobble: float = 1e-3  # radians of a harmonic of elevation; NCLT's real ground gives up to 6e-4
    least_elevation: float = 1e-4  # radians that all beams share, which is 1 cm at 100 m
    least_beam_angle: float = 4e-4  # radians, of the worst beam; less than a beam's own noise
    least_common_range: float = 0.015  # metres; slanted and curved surfaces give up to 0.01
    least_beam_range: float = (
        0.03  # metres, of the worst beam; within a data sheet's accuracy, correcting gains nothing
    )
    guard_harmonics: int = 4  # the highest, which only show whether there are higher ones still
    alias_ratio: float = 4.0  # times the largest of those, up to which a lower harmonic may be an alias too


@dataclass(frozen=True)
class BeamCalibrationThresholds:
    """Which sweeps the beams are calibrated by, and how often."""

    views: int = 8  # sweeps in a window
    parallax: float = 0.15  # of the mean range: the travel from one view to the next
    rotation: float = 0.3  # radians, which make a new view too
    fewest_scans_apart: int = 2  # between views, which bounds the work at speed
    points_per_voxel: float = 10.0  # on average, so that most points lie in voxels with enough for a plane
    smallest_voxel: float = 0.5  # metres; in a smaller one, range noise hides the plane
    largest_voxel: float = 4.0  # metres; in a larger one, the ground is no plane
    residual_weight: float = 0.5  # neighbouring points share their surface's unevenness, so each counts for less
    deskewed_weight: float = 0.1  # the same for deskewed scans, with another system's errors, as in KITTI 00
    rotation_sigma: float = 0.01  # radians by which a view's pose may be wrong; far more than it is
    translation_sigma: float = 0.1  # metres, the same
    curvature_sigma: float = 1.0  # per metre, by which a plane may bend; the lining of a road tunnel has 0.1
    products_at_once: int = 6_000_000  # planes times squared unknowns, eliminated in one scan; half a scan's time
    planes_at_once: int = 150  # the same, at most, so that their lines stay in the cache
    urgent_windows: int = 2  # the first, which are adjusted within one scan, since odometry drifts until they are
    early_fading: float = 3.0  # the power of a window's rank by which it counts at first
    memory: float = 0.95  # share of the evidence that outlasts a window, so that a warming sensor is followed
    longest_rest: int = 200  # scans between windows, which leaves a few per cent of the time to calibration


PRIOR = PriorSigmas()
BEAMS = BeamThresholds()
BEAM_PRIOR = BeamPrior()
BEAM_CALIBRATION = BeamCalibrationThresholds()
SUPERVISION = SupervisionThresholds()
FIT = FitThresholds()
ACCELERATION = AccelerationThresholds()
