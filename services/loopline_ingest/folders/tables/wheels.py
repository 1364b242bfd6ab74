"""Reads a wheel odometry table's speeds, or its poses if it has no speeds."""

import math
from typing import NamedTuple

import numpy as np

from loopline_ingest.folders.tables import columns
from loopline_ingest.folders.tables.columns import Column, Quantity, Unit
from loopline_shared.arrays import Array
from loopline_shared.text.tables import Table

_PER_SECOND = "(per|p)?(s|sec|second)1?"
_SPEED_UNITS = (
    Unit("m/s", 1.0, f"(m|meters?|metres?){_PER_SECOND}"),
    Unit("km/h", 1 / 3.6, "km(per|p)?(h|hr|hour)1?|kph"),
    Unit("mph", 0.44704, "mph|mi(les)?(per)?(h|hour)"),
    Unit("cm/s", 0.01, f"cm{_PER_SECOND}"),
    Unit("mm/s", 0.001, f"mm{_PER_SECOND}"),
    Unit("ft/s", 0.3048, f"(ft|f){_PER_SECOND}"),
    Unit("kn", 1852 / 3600, "kn|kts?|knots?"),
)
_ANGLE_UNITS = (Unit("rad", 1.0, "rad(ians?)?"), Unit("deg", math.radians(1), "deg(rees?)?"))
_SPEED = "(?:v|vel|velocity|speed)"
_SOURCE = "(?:wheels?|odom|odometry|vehicle|car)?"

_FORWARD = Quantity(
    "the speed",
    (
        f"(?:twist)*lin(?:ear)?{_SPEED}?x",
        f"{_SOURCE}(?:(?:forward|longitudinal|linear)?{_SPEED}|{_SPEED}(?:x|f|forward|ego))",
    ),
    _SPEED_UNITS,
)
_LATERAL = Quantity(
    "the lateral speed",
    (f"(?:twist)*lin(?:ear)?{_SPEED}?y", f"{_SOURCE}(?:lateral{_SPEED}|{_SPEED}(?:y|lateral))"),
    _SPEED_UNITS,
)
_SIDES = [
    Quantity(
        f"the {side} wheel's speed",
        (f"(?:rear)?{side}(?:wheel)?{_SPEED}|(?:wheel)?{_SPEED}(?:(?:rear)?{side}|r?{side[0]})",),
        _SPEED_UNITS,
    )
    for side in ("left", "right")
]
_POSITION = [
    Quantity(f"the position's {axis}", (f"(?:pose)*position{axis}", f"p?{axis}"), columns.LENGTHS) for axis in "xyz"
]
_QUATERNION = [Quantity(f"the orientation's {axis}", (f"(?:(?:pose)*orientation|quat|q){axis}",)) for axis in "xyzw"]
_YAW = Quantity("the yaw", ("yaw|theta|th",), _ANGLE_UNITS)

# `ros2 topic echo --csv` writes no header.
_ROS2 = [
    *("header.stamp.sec", "header.stamp.nanosec", "frame_id", "child_frame_id"),
    *(f"position.{axis}" for axis in "xyz"),
    *(f"orientation.{axis}" for axis in "xyzw"),
    *(f"pose.covariance{at}" for at in range(36)),
    *(f"{part}.{axis}" for part in ("linear", "angular") for axis in "xyz"),
    *(f"twist.covariance{at}" for at in range(36)),
]


class WheelColumns(NamedTuple):
    """The values of a wheel odometry table, and the columns that they came from."""

    table: Table  # with a header
    velocities: Array  # (N, 2), m/s forwards and to the left; zero if there are poses
    poses: Array | None  # (N, 7): metres, then a quaternion x, y, z, w
    taken: list[Column]


def read_wheels(table: Table) -> WheelColumns:
    table = columns.with_header(table, {2: ["time", "speed"], len(_ROS2): _ROS2})
    speeds = _speeds(table)
    if speeds and np.nan_to_num(speeds.velocities).any():
        return speeds
    if found := _poses(table) or speeds:
        return found
    raise columns.missing(table, "the speed or the pose", "time, speed")


def _speeds(table: Table) -> WheelColumns | None:
    if forward := columns.find(table, _FORWARD):
        taken = [forward]
    elif not (taken := _find_all(table, _SIDES)):
        return None
    velocities = np.zeros((len(table.rows), 2))
    velocities[:, 0] = np.mean([column.values(table) for column in taken], axis=0)
    if lateral := columns.find(table, _LATERAL):
        lateral = lateral.assuming(taken[0].unit) if taken[0].unit else lateral
        velocities[:, 1] = lateral.values(table)
        taken.append(lateral)
    return WheelColumns(table, velocities, None, taken)


def _poses(table: Table) -> WheelColumns | None:
    poses = np.zeros((len(table.rows), 7))
    if orientation := _find_all(table, _QUATERNION):
        poses[:, 3:] = np.column_stack([column.values(table) for column in orientation])
    elif orientation := _find_all(table, [_YAW]):
        half_yaw = orientation[0].values(table) / 2
        poses[:, 5], poses[:, 6] = np.sin(half_yaw), np.cos(half_yaw)
    position = orientation and (_find_all(table, _POSITION) or _find_all(table, _POSITION[:2]))
    if not position:
        return None
    poses[:, : len(position)] = np.column_stack([column.values(table) for column in position])
    return WheelColumns(table, np.zeros((len(poses), 2)), poses, position + orientation)


def _find_all(table: Table, quantities: list[Quantity]) -> list[Column]:
    """Returns a column for each quantity, or none if one is missing."""
    found = [column for quantity in quantities if (column := columns.find(table, quantity))]
    return found if len(found) == len(quantities) else []
