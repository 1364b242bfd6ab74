"""Takes the base's velocity from wheel odometry: from its twist, or from its poses if the twist is left at zero."""

import math

import numpy as np

from loopline_ingest.recording import WHEELS, Notes, WheelSample
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import from_quaternion
from loopline_shared.geometry.time import format_seconds, to_seconds
from loopline_shared.messages import Wheels


class WheelSpeeds:
    """Converts one source's samples, in time order. It goes by the poses until a twist is other than zero."""

    def __init__(self, notes: Notes) -> None:
        self._notes = notes
        self._has_twist = False
        self._previous: WheelSample | None = None

    def convert(self, sample: WheelSample) -> Wheels | None:
        """Returns None for a sample that gives no velocity, such as the first of a source of poses."""
        is_finite = math.isfinite(sample.speed + sample.lateral_speed)
        self._has_twist |= is_finite and bool(sample.speed or sample.lateral_speed)
        if not self._has_twist and sample.position is not None and any(sample.orientation or ()):
            return self._from_poses(sample)
        if not is_finite:
            self._skip(sample)
            return None
        return Wheels(stamp=sample.stamp, speed=sample.speed, lateral_speed=sample.lateral_speed)

    def _from_poses(self, sample: WheelSample) -> Wheels | None:
        """Returns the mean velocity since the previous pose, stamped halfway between the two."""
        previous, self._previous = self._previous, sample
        if previous is None or sample.stamp <= previous.stamp:
            return None
        try:
            velocity = _mean_velocity(previous, sample)
        except ValueError:
            self._skip(sample)
            return None
        if velocity.any() and f"{WHEELS} speed" not in self._notes.choices:
            self._notes.chose(f"{WHEELS} speed", "from the poses, as there is no twist")
        return Wheels(stamp=(previous.stamp + sample.stamp) // 2, speed=velocity[0], lateral_speed=velocity[1])

    def _skip(self, sample: WheelSample) -> None:
        self._notes.skip("wheel readings that are not finite", f"at {format_seconds(sample.stamp)}")


def _mean_velocity(first: WheelSample, second: WheelSample) -> Array:
    """Returns (2,) m/s forwards and to the left. Raises ValueError if a pose is not one."""
    positions = np.array([first.position, second.position])
    # The chord of an arc points halfway between the headings at its ends.
    axes = (from_quaternion(np.array(first.orientation)) + from_quaternion(np.array(second.orientation)))[:, :2]
    if not (np.isfinite(positions).all() and (lengths := np.linalg.norm(axes, axis=0)).all()):
        raise ValueError("no motion joins the poses")
    return (positions[1] - positions[0]) @ axes / lengths / to_seconds(second.stamp - first.stamp)
