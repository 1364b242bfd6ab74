"""Reads two trajectories and pairs their poses."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation, Slerp

from loopline_ingest.folders.files import parse_time, read_times, to_stamps
from loopline_shared.arrays import Array
from loopline_shared.errors import InputError
from loopline_shared.geometry.se3 import invert, make_pose, nearest_rotation
from loopline_shared.geometry.time import SECOND
from loopline_shared.text.files import read_lines
from loopline_shared.text.tables import decimal_point, read_table

_FARTHEST_APART = SECOND // 100  # as in evo


class Pair(NamedTuple):
    truth: Array
    estimate: Array


class _Track(NamedTuple):
    stamps: Array | None
    poses: Array


def load_pair(reference: Path, estimate: Path, calib: Path | None, times: Path | None, *, interpolate: bool) -> Pair:
    truth, ours = _read(reference, times), _read(estimate / "trajectory.tum" if estimate.is_dir() else estimate, times)
    if calib:
        camera_from_lidar = _read_calibration(calib)
        truth = truth._replace(poses=invert(camera_from_lidar) @ truth.poses @ camera_from_lidar)
    if truth.stamps is None or ours.stamps is None:
        if len(truth.poses) != len(ours.poses):
            raise InputError(
                f"{reference} has {len(truth.poses)} poses and {estimate} {len(ours.poses)}; "
                "a KITTI file pairs by line, unless --times is given"
            )
        pair = Pair(truth.poses, ours.poses)
    elif interpolate:
        inside = (ours.stamps >= truth.stamps[0]) & (ours.stamps <= truth.stamps[-1])
        pair = Pair(_interpolated(truth.stamps, truth.poses, ours.stamps[inside]), ours.poses[inside])
    elif len(truth.stamps) < len(ours.stamps):
        mine, theirs = _nearest(truth.stamps, ours.stamps)
        pair = Pair(truth.poses[mine], ours.poses[theirs])
    else:
        mine, theirs = _nearest(ours.stamps, truth.stamps)
        pair = Pair(truth.poses[theirs], ours.poses[mine])
    if len(pair.truth) < 3:
        raise InputError(
            f"only {len(pair.truth)} poses could be paired; "
            "are both files on one clock? --interpolate pairs any that overlap"
        )
    return pair


def _read(path: Path, times: Path | None) -> _Track:
    table = read_table(path)
    is_own_csv = table.names[-3:] == ["latitude", "longitude", "altitude"]
    if table.width not in (8, 12) and not is_own_csv:
        raise InputError(f"{path} has {table.width} columns; a TUM file has 8 and a KITTI file 12")
    poses = np.tile(np.eye(4), (len(table.rows), 1, 1))
    if table.width == 12:
        poses[:, :3] = _finite(table.numbers(*range(12)), table.lines, path).reshape(-1, 3, 4)
        _refuse(np.abs(np.linalg.det(poses[:, :3, :3]) - 1) > 0.05, "is not a rotation", table.lines, path)
        return _Track(np.array(read_times(times, len(poses))) if times else None, poses)
    named = [table.find(f"{prefix}{axis}") for prefix, axes in (("[tp]?", "xyz"), ("q", "xyzw")) for axis in axes]
    rows = _finite(table.numbers(*(range(1, 8) if None in named else [each or 0 for each in named])), table.lines, path)
    _refuse(np.abs(np.linalg.norm(rows[:, 3:], axis=1) - 1) > 0.05, "is not a unit quaternion", table.lines, path)
    poses[:, :3, 3], poses[:, :3, :3] = rows[:, :3], Rotation.from_quat(rows[:, 3:]).as_matrix()
    stamps = np.array(to_stamps(table.column(table.find("t|.*time.*|.*stamp.*") or 0, parse_time, "a time")))
    _refuse(np.append(False, np.diff(stamps) <= 0), "is not later than the line before it", table.lines, path)
    return _Track(stamps, poses)


def _finite(values: Array, lines: list[int], path: Path) -> Array:
    _refuse(np.asarray(~np.isfinite(values).all(axis=1)), "is not finite", lines, path)
    return values


def _refuse(is_wrong: Array, words: str, lines: list[int], path: Path) -> None:
    if is_wrong.any():
        raise InputError(f"{path}, line {lines[int(is_wrong.argmax())]}: this {words}")


def _read_calibration(path: Path) -> Array:
    for number, line in read_lines(path):
        name, _, values = line.partition(":")
        if name.strip().lower() in ("tr", "tr_velo_to_cam"):
            try:
                matrix = np.array([decimal_point(value) for value in values.split()], float).reshape(3, 4)
                return make_pose(nearest_rotation(matrix[:, :3]), matrix[:, 3])
            except ValueError:
                raise InputError(f"{path}, line {number}: Tr needs 12 numbers") from None
    raise InputError(f"{path} has no line `Tr:`; take the calib.txt of KITTI's calibration download")


def _nearest(fewer: Array, more: Array) -> tuple[Array, Array]:
    after = np.clip(more.searchsorted(fewer), 1, max(len(more) - 1, 1)) % len(more)
    nearest = after - (np.abs(more[after - 1] - fewer) <= np.abs(more[after] - fewer))
    close = np.flatnonzero(np.abs(more[nearest] - fewer) <= _FARTHEST_APART)
    return close, nearest[close]


def _interpolated(stamps: Array, poses: Array, wanted: Array) -> Array:
    known, at = (stamps - stamps[0]) / SECOND, (wanted - stamps[0]) / SECOND
    result = np.tile(np.eye(4), (len(at), 1, 1))
    if len(at) and len(known) > 1:
        result[:, :3, :3] = Slerp(known, Rotation.from_matrix(poses[:, :3, :3]))(at).as_matrix()
        result[:, :3, 3] = np.column_stack([np.interp(at, known, axis) for axis in poses[:, :3, 3].T])
    return result
