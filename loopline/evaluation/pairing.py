"""Reads two trajectories and pairs their poses."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation, Slerp

from loopline.thresholds import EVALUATION
from loopline_ingest.folders.files import parse_time, read_times, to_stamps
from loopline_shared.arrays import Array
from loopline_shared.errors import InputError
from loopline_shared.geometry.se3 import invert, make_pose, nearest_rotation
from loopline_shared.geometry.time import SECOND
from loopline_shared.text.files import read_lines
from loopline_shared.text.tables import decimal_point, read_table


class Pair(NamedTuple):
    """Holds true and estimated poses at the same times."""

    truth: Array  # N x 4 x 4, metres, in the truth's world frame
    estimate: Array  # N x 4 x 4, metres, in the estimate's world frame until it is aligned


class _PoseFile(NamedTuple):
    """Holds what one trajectory file contains."""

    stamps: Array | None  # N, nanoseconds; None for a KITTI file without times
    poses: Array  # N x 4 x 4, metres


def load_pair(reference: Path, estimate: Path, calib: Path | None, times: Path | None, *, interpolate: bool) -> Pair:
    truth = _read(reference, times)
    estimated = _read(estimate / "trajectory.tum" if estimate.is_dir() else estimate, times)
    if calib:
        camera_from_lidar = _read_calibration(calib)
        truth = truth._replace(poses=invert(camera_from_lidar) @ truth.poses @ camera_from_lidar)
    if truth.stamps is None or estimated.stamps is None:
        if len(truth.poses) != len(estimated.poses):
            raise InputError(
                f"{reference} has {len(truth.poses)} poses and {estimate} {len(estimated.poses)}; "
                "a KITTI file pairs by line, unless --times is given"
            )
        pair = Pair(truth.poses, estimated.poses)
    elif interpolate:
        inside = (estimated.stamps >= truth.stamps[0]) & (estimated.stamps <= truth.stamps[-1])
        pair = Pair(_interpolated(truth.stamps, truth.poses, estimated.stamps[inside]), estimated.poses[inside])
    elif len(truth.stamps) < len(estimated.stamps):
        in_truth, in_estimate = _nearest(truth.stamps, estimated.stamps)
        pair = Pair(truth.poses[in_truth], estimated.poses[in_estimate])
    else:
        in_estimate, in_truth = _nearest(estimated.stamps, truth.stamps)
        pair = Pair(truth.poses[in_truth], estimated.poses[in_estimate])
    if len(pair.truth) < EVALUATION.fewest_pairs:
        raise InputError(
            f"only {len(pair.truth)} poses could be paired; "
            "are both files on one clock? --interpolate pairs any that overlap"
        )
    return pair


def _read(path: Path, times: Path | None) -> _PoseFile:
    table = read_table(path)
    is_own_csv = table.names[-3:] == ["latitude", "longitude", "altitude"]
    if table.width not in (8, 12) and not is_own_csv:
        raise InputError(f"{path} has {table.width} columns; a TUM file has 8 and a KITTI file 12")
    poses = np.tile(np.eye(4), (len(table.rows), 1, 1))
    if table.width == 12:
        poses[:, :3] = _finite(table.numbers(*range(12)), table.lines, path).reshape(-1, 3, 4)
        _refuse(
            np.abs(np.linalg.det(poses[:, :3, :3]) - 1) > EVALUATION.rotation_tolerance,
            "is not a rotation",
            table.lines,
            path,
        )
        return _PoseFile(np.array(read_times(times, len(poses))) if times else None, poses)
    named = [table.find(f"{prefix}{axis}") for prefix, axes in (("[tp]?", "xyz"), ("q", "xyzw")) for axis in axes]
    columns = range(1, 8) if None in named else [each or 0 for each in named]
    rows = _finite(table.numbers(*columns), table.lines, path)
    _refuse(
        np.abs(np.linalg.norm(rows[:, 3:], axis=1) - 1) > EVALUATION.rotation_tolerance,
        "is not a unit quaternion",
        table.lines,
        path,
    )
    poses[:, :3, 3], poses[:, :3, :3] = rows[:, :3], Rotation.from_quat(rows[:, 3:]).as_matrix()
    stamps = np.array(to_stamps(table.column(table.find("t|.*time.*|.*stamp.*") or 0, parse_time, "a time")))
    _refuse(np.append(False, np.diff(stamps) <= 0), "is not later than the line before it", table.lines, path)
    return _PoseFile(stamps, poses)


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
    """Pairs each of `fewer` with the nearest of `more` (both sorted nanoseconds), and returns their indices."""
    after = np.clip(more.searchsorted(fewer), 1, max(len(more) - 1, 1)) % len(more)
    is_before_nearer = np.abs(more[after - 1] - fewer) <= np.abs(more[after] - fewer)
    nearest = np.where(is_before_nearer, after - 1, after)
    close = np.flatnonzero(np.abs(more[nearest] - fewer) <= EVALUATION.most_time_difference)
    return close, nearest[close]


def _interpolated(stamps: Array, poses: Array, wanted: Array) -> Array:
    """Interpolates `poses` (N x 4 x 4) from `stamps` (N) to `wanted` (M), both in nanoseconds."""
    known, at = (stamps - stamps[0]) / SECOND, (wanted - stamps[0]) / SECOND
    result = np.tile(np.eye(4), (len(at), 1, 1))
    if len(at) and len(known) > 1:
        result[:, :3, :3] = Slerp(known, Rotation.from_matrix(poses[:, :3, :3]))(at).as_matrix()
        result[:, :3, 3] = np.column_stack([np.interp(at, known, axis) for axis in poses[:, :3, 3].T])
    return result
