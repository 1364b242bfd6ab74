"""Finds an IMU's units from its first samples."""

import math
from collections.abc import Sequence

import numpy as np

from loopline_ingest.interpretation.thresholds import IMU_UNITS
from loopline_ingest.recording import ImuSample, Notes
from loopline_shared.arrays import Array
from loopline_shared.config.settings import InputSettings
from loopline_shared.geometry.se3 import GRAVITY


class ImuUnits:
    """Converts IMU samples to m/s2 and rad/s, from the units that are set or that the first samples show."""

    def __init__(self, samples: Sequence[ImuSample], settings: InputSettings, notes: Notes) -> None:
        rows = np.array([sample.acceleration + sample.angular_velocity for sample in samples]).reshape(-1, 6)
        rows = rows[np.isfinite(rows).all(axis=1)]
        force_unit, rate_unit = settings.acceleration_unit, settings.angular_velocity_unit
        magnitude = float(np.median(np.linalg.norm(rows[:, :3], axis=1))) if len(rows) else GRAVITY
        if force_unit == "auto":
            force_unit = "g" if IMU_UNITS.min_magnitude_in_g < magnitude < IMU_UNITS.max_magnitude_in_g else "m/s2"
        self._force_scale = GRAVITY if force_unit == "g" else 1.0
        if rate_unit == "auto":
            rate_unit = "deg/s" if _in_degrees(rows[:, 3:], rows[:, :3] * self._force_scale) else "rad/s"
        self._rate_scale = math.radians(1) if rate_unit == "deg/s" else 1.0
        notes.chose(
            "IMU units",
            f"{force_unit} (median magnitude {magnitude:.2f}) and {rate_unit}",
            "input.acceleration_unit, input.angular_velocity_unit",
        )
        if not IMU_UNITS.min_plausible < magnitude * self._force_scale / GRAVITY < IMU_UNITS.max_plausible:
            notes.warn(
                f"the IMU's acceleration is {magnitude * self._force_scale:.2f} m/s2 where gravity alone gives 9.81; "
                "check input.acceleration_unit, and that the driver does not remove gravity"
            )

    def to_si(self, sample: ImuSample, time_offset: int) -> ImuSample:
        """Returns the sample in SI units, with `time_offset` nanoseconds added to its stamp."""
        if self._force_scale == self._rate_scale == 1 and not time_offset:
            return sample
        ax, ay, az = sample.acceleration
        wx, wy, wz = sample.angular_velocity
        a, w = self._force_scale, self._rate_scale
        return ImuSample(sample.stamp + time_offset, (ax * a, ay * a, az * a), (wx * w, wy * w, wz * w))


def _in_degrees(rates: Array, forces: Array) -> bool:
    """Returns whether the angular velocities are too large or too noisy to be in rad/s.

    Both arrays are (N, 3) in the IMU frame: `rates` in the source's unit, and `forces` in m/s2.
    """
    if len(rates) < IMU_UNITS.min_samples:
        return False
    rate_noise, force_noise = (np.median(np.linalg.norm(np.diff(v, 3, axis=0), axis=1)) for v in (rates, forces))
    too_fast = np.percentile(np.linalg.norm(rates, axis=1), IMU_UNITS.rate_percentile) > IMU_UNITS.max_rate
    too_noisy = force_noise > 0 and rate_noise > max(IMU_UNITS.max_rate_noise, IMU_UNITS.max_noise_ratio * force_noise)
    return bool(too_fast or too_noisy)
