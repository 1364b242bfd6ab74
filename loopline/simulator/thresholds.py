"""The simulator's sensor models and the shape of its motion. The scenes themselves are in drives.py."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SensorModel:
    """Describes a spinning LiDAR and a cheap MEMS IMU."""

    max_range: float = 80.0  # m: farther surfaces give no return
    range_sigma: float = 0.015  # m: white noise along each beam
    grazing_intensity: float = 0.3  # of the reflectance, returned at any incidence
    facing_intensity: float = 0.7  # of the reflectance, returned times the cosine of incidence
    half_intensity_range: float = 80.0  # m at which intensity has fallen to half
    intensity_sigma: float = 0.005  # white noise, on a scale of 0 to 1
    accelerometer_bias_sigma: float = 0.04  # m/s^2: drawn once for a drive
    gyro_bias_sigma: float = 0.003  # rad/s: drawn once for a drive
    accelerometer_sigma: float = 0.03  # m/s^2: white noise of a sample
    gyro_sigma: float = 0.002  # rad/s: white noise of a sample


@dataclass(frozen=True)
class RigMotionModel:
    """Describes how waypoints become a smooth, swaying motion."""

    imu_height: float = 1.2  # m above the ground, on a route given in x and y
    knot_seconds: float = 0.05  # s between the spline's knots
    smoothing_knots: int = 25  # width of the moving average that rounds the corners
    smoothing_passes: int = 3  # of that average: keeps the acceleration continuous
    lead_in_seconds: int = 3  # s of path before time 0, so that smoothing does not slow the start
    lead_out_seconds: int = 2  # s left unused at the end, where smoothing slows the rig
    sway_rates: tuple[float, float, float] = (
        2.9,
        4.3,
        5.9,
    )  # rad/s in yaw, pitch and roll: unlike, so none repeats another
    sway_phases: tuple[float, float, float] = (0.0, 1.0, 2.0)  # rad
    difference_seconds: float = 1e-3  # s: the step of the central differences that give the IMU's readings


SENSORS = SensorModel()
RIG_MOTION = RigMotionModel()
