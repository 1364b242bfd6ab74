"""Finds an IMU's units from its first samples."""

import math
from collections.abc import Sequence

import numpy as np

from loopline_ingest.recording import ImuSample, Notes
from loopline_shared.arrays import Array
from loopline_shared.config.settings import InputSettings
from loopline_shared.geometry.se3 import GRAVITY


class ImuUnits:
    def __init__(self, samples: Sequence[ImuSample], settings: InputSettings, notes: Notes) -> None:
        rows = np.array([sample.acceleration + sample.angular_velocity for sample in samples]).reshape(-1, 6)
        rows = rows[np.isfinite(rows).all(axis=1)]
        force_unit, rate_unit = settings.acceleration_unit, settings.angular_velocity_unit
        magnitude = float(np.median(np.linalg.norm(rows[:, :3], axis=1))) if len(rows) else GRAVITY
        if force_unit == "auto":
            force_unit = "g" if 0.7 < magnitude < 2 else "m/s2"
        self._force = GRAVITY if force_unit == "g" else 1.0
        if rate_unit == "auto":
            rate_unit = "deg/s" if _in_degrees(rows[:, 3:], rows[:, :3] * self._force) else "rad/s"
        self._rate = math.radians(1) if rate_unit == "deg/s" else 1.0
        notes.chose(
            "IMU units",
            f"{force_unit} (median magnitude {magnitude:.2f}) and {rate_unit}",
            "input.acceleration_unit, input.angular_velocity_unit",
        )
        if not 0.6 < magnitude * self._force / GRAVITY < 2:
            notes.warn(
                f"the IMU's acceleration is {magnitude * self._force:.2f} m/s2 where gravity alone gives 9.81; "
                "check input.acceleration_unit, and that the driver does not remove gravity"
            )

    def to_si(self, sample: ImuSample, shift: int) -> ImuSample:
        (ax, ay, az), (wx, wy, wz), a, w = sample.acceleration, sample.angular_velocity, self._force, self._rate
        return ImuSample(sample.stamp + shift, (ax * a, ay * a, az * a), (wx * w, wy * w, wz * w))


def _in_degrees(rates: Array, forces: Array) -> bool:
    """Either faster than a rig turns, or, at rest, noisier than a gyro in rad/s is beside its accelerometer."""
    if len(rates) < 20:
        return False
    rate_noise, force_noise = (np.median(np.linalg.norm(np.diff(v, 3, axis=0), axis=1)) for v in (rates, forces))
    too_fast = np.percentile(np.linalg.norm(rates, axis=1), 75) > 12
    return bool(too_fast or (force_noise > 0 and rate_noise > max(0.2, 1.2 * force_noise)))
