"""Tests whether clouds are in the fixed frame of their poses, and transforms them back to the sensor frame."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from loopline_ingest.fixed_frames.overlap import CloudSample, overlap
from loopline_ingest.fixed_frames.thresholds import POSE_FRAME
from loopline_ingest.folders.point_files import structured
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import invert, separation, transform


class PosedCloud(NamedTuple):
    """A cloud that is read on demand, with the sensor's pose in a fixed frame."""

    frame_from_sensor: Array  # (4, 4), metres
    read: Callable[[], Array]  # gives the (N,) structured points


def are_in_pose_frame(clouds: Iterable[PosedCloud], *, if_unsure: bool) -> bool:
    """Returns whether the clouds are in the poses' frame. Some sources claim so but hold sensor-frame points.

    Clouds in the fixed frame overlap as they are. Sensor-frame clouds overlap once transformed by their poses.
    """
    first = last = None
    lead = pairs = 0
    for pose, read in clouds:
        if last and np.less(separation(last[0], pose), (POSE_FRAME.min_translation, POSE_FRAME.min_rotation)).all():
            continue
        points = _points(read())
        if not len(points):
            continue
        sample = CloudSample(points)
        if last:
            last_pose, last_sample = last
            lead += _vote(last_pose, last_sample, pose, sample)
            pairs += 1
        last = pose, sample
        first = first or last
        if abs(lead) >= POSE_FRAME.min_lead or pairs >= POSE_FRAME.max_pairs:
            break
    if lead or first is None:
        return lead > 0
    # The sensor stood still, so test whether the points are nearer to it or to the origin.
    first_pose, first_sample = first
    centre = first_sample.centre
    nearer = float(np.linalg.norm(centre) - np.linalg.norm(centre - first_pose[:3, 3]))
    return nearer > 0 if abs(nearer) > POSE_FRAME.rig_size else if_unsure


def to_sensor_frame(fields: Array, frame_from_sensor: Array) -> Array:
    """Returns the cloud's valid returns in the sensor frame.

    `fields` is (N,) structured, in metres in the fixed frame, and `frame_from_sensor` is (4, 4). The transform is
    applied in float64, since the coordinates may be large.
    """
    axes = _axes(fields)
    points = _coordinates(fields)
    is_return = _are_returns(points)
    columns = {name: fields[name][is_return] for name in fields.dtype.names or () if name not in axes}
    moved = transform(invert(frame_from_sensor), points[is_return]).astype(np.float32)
    return structured(dict(zip("xyz", moved.T, strict=True)) | {k: v for k, v in columns.items() if v.ndim == 1})


def _vote(pose_a: Array, a: CloudSample, pose_b: Array, b: CloudSample) -> int:
    """Returns 1 if the clouds overlap better as they are, -1 if better after the (4, 4) poses, and 0 if unclear."""
    as_they_are = overlap(b.points, a.points, a.spread)
    moved = overlap(transform(invert(pose_a) @ pose_b, b.points), a.points, a.spread)
    is_clear = (
        abs(as_they_are - moved) > POSE_FRAME.min_overlap_margin and max(as_they_are, moved) > POSE_FRAME.min_overlap
    )
    if not is_clear:
        return 0
    return 1 if as_they_are > moved else -1


def _points(fields: Array) -> Array:
    try:
        points = _coordinates(fields)
    except ValueError:  # reported when the cloud is converted
        return np.zeros((0, 3))
    return points[_are_returns(points)]


def _axes(fields: Array) -> list[str]:
    names = {name.lower(): name for name in fields.dtype.names or ()}
    if not names.keys() >= set("xyz"):
        raise ValueError(f"it has no x, y and z fields, only: {', '.join(names.values())}")
    return [names[axis] for axis in "xyz"]


def _coordinates(fields: Array) -> Array:
    return np.column_stack([fields[axis] for axis in _axes(fields)]).astype(np.float64)


def _are_returns(points: Array) -> Array:
    return np.asarray(np.isfinite(points).all(axis=1) & points.any(axis=1))
