"""Moves clouds back to the sensor's frame by its poses, once the points show that they were placed by them."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from loopline_ingest.fixed_frames.overlap import Outline, overlap
from loopline_ingest.folders.point_files import structured
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import invert, separation, transform

_APART_METRES, _APART_RADIANS = 1.5, 0.3  # either moves a street by more than a voxel
_CLEARLY_MORE = 0.05  # of overlap; sampling alone changes it by 0.02
_LEAST_OVERLAP = 0.4  # of the better fit; NCLT's sparse scans have 0.5 when placed rightly
_VOTES = 2  # by which one answer must lead
_MOST_PAIRS = 12
_RIG_SIZE = 3.0  # metres that a sensor may be from the origin of its own rig


class PosedCloud(NamedTuple):
    frame_from_sensor: Array
    read: Callable[[], Array]  # the cloud's fields


def are_placed(clouds: Iterable[PosedCloud], *, if_unsure: bool) -> bool:
    """Whether the clouds are in the poses' frame. Some files and topics only say so, and hold the sensor's own points.

    Placed clouds fit each other as they are; the others fit once they are moved by their poses.
    """
    first = last = None
    lead = pairs = 0
    for pose, read in clouds:
        if last and np.less(separation(last[0], pose), (_APART_METRES, _APART_RADIANS)).all():
            continue
        if not len(points := _points(read())):
            continue
        outline = Outline(points)
        if last:
            lead, pairs = lead + _vote(*last, pose, outline), pairs + 1
        last = pose, outline
        first = first or last
        if abs(lead) >= _VOTES or pairs >= _MOST_PAIRS:
            break
    if lead or first is None:
        return lead > 0
    # The sensor stood still, so ask which is nearer to the points: it, or the origin.
    nearer = float(np.linalg.norm(first[1].centre) - np.linalg.norm(first[1].centre - first[0][:3, 3]))
    return nearer > 0 if abs(nearer) > _RIG_SIZE else if_unsure


def to_sensor_frame(fields: Array, frame_from_sensor: Array) -> Array:
    """The same cloud without its misses. Coordinates keep their precision until they are small."""
    axes, points = _axes(fields), _coordinates(fields)
    seen = _are_returns(points)
    columns = {name: fields[name][seen] for name in fields.dtype.names or () if name not in axes}
    moved = transform(invert(frame_from_sensor), points[seen]).astype(np.float32)
    return structured(dict(zip("xyz", moved.T, strict=True)) | {k: v for k, v in columns.items() if v.ndim == 1})


def _vote(pose_a: Array, a: Outline, pose_b: Array, b: Outline) -> int:
    as_they_are = overlap(b.points, a.points, a.spread)
    moved = overlap(transform(invert(pose_a) @ pose_b, b.points), a.points, a.spread)
    is_clear = abs(as_they_are - moved) > _CLEARLY_MORE and max(as_they_are, moved) > _LEAST_OVERLAP
    return (1 if as_they_are > moved else -1) * is_clear


def _points(fields: Array) -> Array:
    try:
        points = _coordinates(fields)
    except ValueError:  # reported when the cloud's turn comes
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
