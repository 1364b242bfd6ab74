"""Reads an IMU table's accelerations and angular velocities."""

import math
from typing import NamedTuple

import numpy as np

from loopline_ingest.folders.tables import columns
from loopline_ingest.folders.tables.columns import Column, Quantity, Unit
from loopline_ingest.folders.tables.thresholds import IMU_TABLE
from loopline_ingest.recording import Notes
from loopline_shared.arrays import Array
from loopline_shared.config.settings import InputSettings
from loopline_shared.geometry.se3 import GRAVITY
from loopline_shared.text.tables import Table

_EXAMPLE = "time, ax, ay, az, gx, gy, gz"

_PER_SECOND = "(per|p)?(s|sec|second)1?"
_PER_SECOND_SQUARED = "(per|p)?((s|sec|second)(2|squared)|ss)"
_G = Unit("g", GRAVITY, "gs?|gforce")
_ACCELERATION_UNITS = (
    Unit("m/s2", 1.0, f"(m|meters?|metres?){_PER_SECOND_SQUARED}"),
    _G,
    Unit("mg", GRAVITY / 1000, "mg|millig"),
    Unit("cm/s2", 0.01, f"cm{_PER_SECOND_SQUARED}"),
    Unit("mm/s2", 0.001, f"mm{_PER_SECOND_SQUARED}"),
    Unit("ft/s2", 0.3048, f"(ft|f){_PER_SECOND_SQUARED}"),
)
_RATE_UNITS = (
    Unit("rad/s", 1.0, f"rad(ians?)?({_PER_SECOND})?"),
    Unit("deg/s", math.radians(1), f"deg(rees?)?({_PER_SECOND})?|dps"),
    Unit("mrad/s", 0.001, f"mrad({_PER_SECOND})?"),
    Unit("mdeg/s", math.radians(0.001), f"mdeg({_PER_SECOND})?|mdps"),
    Unit("deg/h", math.radians(1 / 3600), "deg(per)?(h|hr|hour)"),
    Unit("rpm", math.tau / 60, "rpm"),
)
_ACCELEROMETER = "acc|accl|accel|acceleration|accelerometer|accelerometeracceleration|lin(ear)?acc(el|eleration)?"
_GYRO = "gyr|gyro|gyroscope|gyrorotation|ang(ular)?(vel|velocity|rate|speed)|omega"


def _vector(prefix: str, size: int = 3) -> list[str]:
    return [f"{prefix}{part}" for part in ("xyz" if size == 3 else range(size))]


# `ros2 topic echo --csv` writes no header.
_ROS2 = [
    *("header.stamp.sec", "header.stamp.nanosec", "frame_id", *_vector("orientation", 13)),
    *(*_vector("angular_velocity."), *_vector("covariance", 9)),
    *(*_vector("linear_acceleration."), *_vector("covariance", 9)),
]


class ImuColumns(NamedTuple):
    """The values of an IMU table, in the IMU frame, and the columns that they came from."""

    table: Table  # with a header
    forces: Array  # (N, 3), in m/s2 if the header states a unit and no setting overrides it
    rates: Array  # (N, 3), likewise in rad/s
    taken: list[Column]


def read_imu(table: Table, settings: InputSettings, notes: Notes) -> ImuColumns:
    is_plain = not table.headings and table.width == 7
    table = columns.with_header(table, {7: [f"column {at + 1}" for at in range(7)], len(_ROS2): _ROS2})
    if is_plain:
        triples = ([Column(at, table.headings[at], None) for at in each] for each in ((1, 2, 3), (4, 5, 6)))
        force, rate = sorted(triples, key=lambda triple: _unlike_gravity(_values(table, triple)))
    else:
        force, rate = (
            _sharing_a_unit([columns.require(table, quantity(axis), _EXAMPLE) for axis in range(3)])
            for quantity in (_acceleration, _angular_velocity)
        )
    unitless = [column._replace(unit=None) for column in force]
    if force[0].unit == _G and _usual_norm(_values(table, unitless)) > IMU_TABLE.max_g:
        notes.warn(f"{table.path.name} says that `{force[0].heading}` is in g, but it is too large; taken as m/s2")
        force = unitless
    if settings.acceleration_unit != "auto":
        force = unitless
    if settings.angular_velocity_unit != "auto":
        rate = [column._replace(unit=None) for column in rate]
    return ImuColumns(table, _values(table, force), _values(table, rate), force + rate)


def _acceleration(axis: int) -> Quantity:
    letter = "xyz"[axis]
    names = (
        f"gf(orce)?{letter}",  # a phone logger's, whose ax has gravity removed
        f"(a|ars[rs]|{_ACCELEROMETER})({letter}|{axis})(axis)?|{letter}(axis)?({_ACCELEROMETER})",
        f"(f|specificforce){letter}",
    )
    phrase = rf"^(?!.*\bang).*(\w*acc\w*( \w+)* |\w*({_ACCELEROMETER})|\ba ?){letter}"
    return Quantity(f"the acceleration along {letter}", names, _ACCELERATION_UNITS, phrase)


def _angular_velocity(axis: int) -> Quantity:
    letter, angle = "xyz"[axis], ("roll", "pitch", "yaw")[axis]
    names = (
        f"(g|w|wrs[rs]|{_GYRO})({letter}|{axis})(axis)?|{letter}(axis)?({_GYRO})",
        f"(as|rate|rotationrate){letter}|{letter}rate|{angle}(rate|speed)",
    )
    phrase = rf"((\w*gyr\w*|ang\w* ?vel\w*|\w*omega|\w*rate)( \w+)* |\w*({_GYRO}|rate)|[gw] ?){letter}"
    return Quantity(f"the angular velocity about {letter}", names, _RATE_UNITS, phrase)


def _sharing_a_unit(triple: list[Column]) -> list[Column]:
    """Gives all three axes the unit that the header states for any of them."""
    unit = next((column.unit for column in triple if column.unit), None)
    return [column.assuming(unit) for column in triple] if unit else triple


def _values(table: Table, triple: list[Column]) -> Array:
    return np.column_stack([column.values(table) for column in triple])


def _norms(values: Array) -> Array:
    norms = np.hypot.reduce(values, axis=1)
    return norms[norms < IMU_TABLE.max_norm] if (norms < IMU_TABLE.max_norm).any() else np.zeros(1)


def _usual_norm(values: Array) -> float:
    return float(np.median(_norms(values)))


def _unlike_gravity(values: Array) -> float:
    """Scores (N, 3) values: low if their norm is steady and about that of gravity, in g or in m/s2."""
    norms = _norms(values)
    variation = float(norms.std() / (norms.mean() + 1e-9))
    is_gravity_sized = IMU_TABLE.min_gravity < _usual_norm(values) < IMU_TABLE.max_gravity
    return variation if is_gravity_sized else variation + 1
