"""The tuning of wheel odometry."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ReadingThresholds:
    """Which readings are kept, and which times they cover."""

    most_kept: int = 20_000  # readings; bounds memory while no scan arrives
    memory: float = 5.0  # seconds before the newest scan, which covers a calibration step at any latency
    longest_gap: float = 0.6  # seconds between readings, across which the speed is interpolated
    clock_reset: float = 1.0  # seconds by which a stamp must go back to be another clock, and not a stray reading
    frozen_repeats: int = 12  # of one value other than zero, after twice as many readings with noise
    distinct_share: float = 0.8  # of those, that must differ from each other; a coarse encoder has a few values
    fastest: float = 1e5  # more is no speed, even in mm/s


@dataclass(frozen=True)
class CalibrationThresholds:
    """How the wheels are fitted to the LiDAR's motion."""

    step_seconds: float = 0.45  # of one step; in a shorter one, noise in the readings biases the scale
    longest_step: float = 1.5  # seconds, beyond which the motion is too unsteady to compare
    moving_speed: float = 0.1  # m/s; slower steps say nothing, and must not push the others out of the window
    tightest_turn: float = 1.5  # metres of radius; in a tighter one the LiDAR may move while the base does not
    most_steps: int = 120  # in the window: a minute of driving, so that the scale follows the load and the tyres
    fewest_steps: int = 5  # for a fit, so that one may be an outlier
    least_travel: float = 1.0  # metres, the same
    refit_share: float = 0.08  # of the window that must be new for another fit, which bounds their cost
    longest_latency: float = 1.0  # seconds either way; a larger one is another clock
    latency_spacing: float = 0.01  # seconds between the latencies that are tried
    usual_latency: float = 0.05  # seconds, the scale of its prior
    latency_prior_weight: float = 4.0  # squared sigmas per e-fold beyond that; steady driving shows no latency
    passes: int = 5  # of reweighting, which settle it
    least_noise: float = 0.005  # m/s, the LiDAR's own error over a step
    core_share: float = 0.3  # of the errors, whose size sets the kernel's width; much slip inflates the median
    kernel_width: float = 2.5  # sigmas at which a step counts half
    lever_arm_sigma: float = 1.5  # metres, of the prior: a car's roof from its rear axle
    axis_sigma: float = 10.0  # times the scale, of the forward axis's prior, so that the steps alone decide
    tolerance: float = 0.05  # m/s by which a step may miss and still agree
    tolerance_share: float = 0.05  # of the speed, on top of that
    least_agreeing: float = 0.6  # of the steps; with fewer, the wheels are set aside
    lasting_steps: int = 30  # from which that is reported even if it ends; one wheelspin spoils a fit of fewer
    scale_drift: float = 0.004  # sigma of the scale beyond the fit's own, since it changes with surface and speed
    direction_drift: float = 0.005  # radians, the same for the direction of travel
    assumed_scale_sigma: float = 0.03  # before any fit: a nominal wheel radius
    assumed_direction_sigma: float = 0.1  # radians, before any fit
    wrong_scale: float = 1.15  # factor either way, from which the scale is named in a warning
    late: float = 0.25  # seconds of latency, the same
    backwards_share: float = 0.9  # of the steps with a negative speed, from which the sign is named in a warning
    backwards_travel: float = 20.0  # metres, the same; a vehicle may well reverse for less


@dataclass(frozen=True)
class FusionThresholds:
    """When the wheels' velocity enters the filter, and with what weight."""

    faint_information: float = 400.0  # 1/m2 along a degenerate direction; less comes from planes across corners
    longest_wait: float = 1.5  # seconds that a scan's motion waits for the readings that cover it
    walk: float = 0.01  # metres per root second; far above an encoder's noise, so that slip cannot drag the filter
    walk_per_speed: float = 0.005  # the same for each m/s
    bias_walk: float = 0.0015  # m/s2 per root second along a free direction, where the map's tilt drifts faster
    side_slip: float = 0.02  # of the speed, across the direction of travel: tyres creep, and the body pitches
    overruling_factor: float = 10.0  # times the residual, as the sigma of a velocity that the wheels are to replace
    least_alignment: float = 0.7  # cosine between a sensor's x axis and a tunnel, for that axis to mean forwards


@dataclass(frozen=True)
class SlipThresholds:
    """When the wheels are taken to slip, and when to grip again."""

    faster_gate: float = 2.5  # sigmas of the mean residual, for wheels that are faster than the filter
    slower_gate: float = 4.0  # for slower ones; braking slip is sudden, so a creeping residual is the IMU's drift
    sudden_gate: float = 4.5  # sigmas of one scan's residual
    window: float = 0.5  # seconds of that mean, and for which the wheels must agree again
    least_sigma: float = 0.01  # m/s; less slip is not worth doing without the wheels
    least_sigma_share: float = 0.002  # of the speed, the same
    first_noise: float = 0.05  # m/s of one scan's reading, before any has been seen
    noise_smoothing: float = 0.05  # weight of the newest scan in the noise
    noise_clip: float = 3.0  # sigmas, so that a slip's onset does not pass for noise
    longest: float = 15.0  # seconds, after which the IMU is likelier to be wrong than the wheels
    longest_without_imu: float = 3.0  # seconds, the same for a constant velocity
    remembered: float = 30.0  # seconds of corrections that may turn out to have followed a slow slip
    lasting: float = 1.0  # seconds after which a slip is reported, and held against those corrections
    unexplained_share: float = 0.3  # of a residual that they may leave; ordinary ones explain a part by chance
    bridged: float = 10.0  # seconds for which the IMU keeps the position sound
    hardest_acceleration: float = 8.0  # m/s2; no tyre gives more, so without an IMU this tells slip
    remaining_share: float = 0.5  # of the jump that began such a slip; with less left, the wheels grip again
    creep: float = 0.5  # m/s by which the IMU may have drifted; wheels that stand still within it are not frozen


READINGS = ReadingThresholds()
CALIBRATION = CalibrationThresholds()
FUSION = FusionThresholds()
SLIP = SlipThresholds()
