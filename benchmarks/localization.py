"""Localizing on board, through `loopline.Localizer`. SEEDS="1 2 3" chooses the worlds."""

import logging
import os
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from harness import DATA, KITTI, WORK, course, recording, run, run_parts, scratch, table
from maps import real_pairs
from support.bags import Read
from support.localizing import feed
from support.slam import Recorded, travelled

import loopline
from loopline_ingest.formats import open_recording
from loopline_ingest.ordering import in_time_order
from loopline_ingest.recording import Notes
from loopline_shared.config.settings import InputSettings
from loopline_shared.geometry.se3 import fit_rigidly
from loopline_shared.messages import Imu, Scan

SEEDS = [int(seed) for seed in os.environ.get("SEEDS", "1").split()]
OTHER_DAY = ("--day", 2, "--begin", 50, "--seconds", 40)
WRONG = 0.5  # metres, from which a claim is wrong
logging.disable(logging.WARNING)


class Drive:
    """A recording's messages, with its truth in a map's frame."""

    def __init__(self, source: Path, truth: Recorded | None, map_from_world: np.ndarray | None = None) -> None:
        self.source, self._truth, self._map_from_world = source, truth, map_from_world
        self.imu_from_lidar = open_recording(InputSettings(path=str(source)), Notes()).rig.imu_from_lidar

    @classmethod
    def of(cls, folder: Path, map_from_world: np.ndarray) -> "Drive":
        return cls(recording(folder), Recorded.read(folder / "truth.tum"), map_from_world)

    def messages(self) -> Iterator[Imu | Scan]:
        opened = open_recording(InputSettings(path=str(self.source), use_gnss=False), notes := Notes())
        return in_time_order(opened.readings, opened.has_imu, notes)  # type: ignore[return-value]

    def truth(self, times: Iterable[float]) -> np.ndarray:
        return self._map_from_world @ self._truth.truth([round(each * 1e9) for each in times])


@contextmanager
def mapped(name: str, seed: int, *options: object) -> Iterator[tuple[Path, np.ndarray]]:
    """A course's map, and map_from_world by a rigid fit of its trajectory. One in WORK/maps is used as it is."""
    with course(name, seed, *options) as folder, scratch() as work:
        if not (result := WORK / "maps" / f"{name}{seed}{''.join(map(str, options))}").exists():
            run(recording(folder), result := work / "map", "--no-gnss")
        yield result, aligned(result, Recorded.read(folder / "truth.tum"))


def aligned(result: Path, truth: Recorded) -> np.ndarray:
    """Fits the positions, and points 5 m from each, since a straight way leaves the roll free."""
    saved = Recorded.read(result / "trajectory.tum")
    stamps = (np.loadtxt(result / "trajectory.tum")[:, 0] * 1e9).astype(np.int64)
    points = np.vstack([5 * np.eye(4, 3, -1).T, np.ones(4)])
    ours, theirs = ((each.truth(stamps) @ points)[:, :3].swapaxes(1, 2).reshape(-1, 3) for each in (saved, truth))
    return fit_rigidly(ours, theirs)


def judged(poses: list, truth: np.ndarray | None) -> dict[str, Any]:
    is_localized = np.array([pose.status == "localized" for pose in poses])
    row: dict[str, Any] = {"localized": f"{is_localized.sum()} of {len(poses)}"}
    if is_localized.any():
        row["first fix, s"] = poses[is_localized.argmax()].time - poses[0].time
    if truth is None or not is_localized.any():
        return row
    found = np.array([pose.matrix for pose in poses])[is_localized]
    errors = np.einsum("nji,nj->ni", found[:, :3, :3], truth[is_localized, :3, 3] - found[:, :3, 3])
    sigmas = np.sqrt([pose.covariance.diagonal()[3:] for pose in poses if pose.status == "localized"])
    distances = np.linalg.norm(errors, axis=1)
    row |= {
        "RMS, m": np.sqrt((distances**2).mean()),
        "wrong": int((distances > np.maximum(WRONG, 3 * sigmas.max(axis=1))).sum()),
    }
    return row | {"sigma, m": np.median(sigmas), "within 3 sigma": (np.abs(errors) < 3 * sigmas).all(axis=1).mean()}


def localized(source: Path, drive: Drive, messages: Iterable[Imu | Scan] | None = None) -> list:
    return feed(loopline.Localizer(source, drive.imu_from_lidar), drive.messages() if messages is None else messages)


def another_day() -> None:
    rows = []
    for name, seed in ((name, seed) for name in ("campus", "town") for seed in SEEDS):
        with mapped(name, seed) as (result, map_from_world), course(name, seed, *OTHER_DAY) as folder:
            drive = Drive.of(folder, map_from_world)
            for source in (result, result / "map.pcd"):
                poses = localized(source, drive)
                case = {"course": name, "seed": seed, "map": "result" if source == result else "PCD"}
                rows.append(case | judged(poses, drive.truth(pose.time for pose in poses)))
    table("Day 2 in the map of day 0", rows)


def cpu() -> None:
    """Both take each message in turn, so that they share the machine's moods."""
    rows = []
    for name in ("campus", "town"):
        with mapped(name, 1) as (result, map_from_world), course(name, 1, *OTHER_DAY) as folder:
            drive, seconds = Drive.of(folder, map_from_world), np.zeros(2)
            localized(result, drive, islice(drive.messages(), 100))
            both = loopline.Odometry(drive.imu_from_lidar), loopline.Localizer(result, drive.imu_from_lidar)
            for count, message in enumerate(drive.messages()):
                for at, each in sorted(enumerate(both), reverse=count % 4 < 2):
                    began = time.thread_time()
                    feed(each, [message], finishes=False)
                    seconds[at] += time.thread_time() - began
        rows.append({"course": name, "CPU over odometry's, the search included": seconds[1] / seconds[0]})
    table("CPU", rows)


def after(messages: list[Imu | Scan], first: float, seconds: float, shift: float = 0.0) -> Iterator[Imu | Scan]:
    """The messages of so many seconds, from `first` seconds into the recording, with `shift` added to their times."""
    start = next(each.stamp for each in messages if isinstance(each, Scan)) + round(first * 1e9)
    end, later = start + round(seconds * 1e9), round(shift * 1e9)
    for each in messages:
        if isinstance(each, Scan) and start < each.stamp <= end:
            yield each.model_copy(update={"stamp": each.stamp + later})
        elif isinstance(each, Imu) and (inside := (start < each.stamps) & (each.stamps <= end)).any():
            rows = {"acceleration": each.acceleration[inside], "angular_velocity": each.angular_velocity[inside]}
            yield Imu(stamps=each.stamps[inside] + later, **rows)


def corridor_starts() -> None:
    rows = []
    for seed in SEEDS:
        with mapped("corridor", seed) as (result, map_from_world), course("corridor", seed, "--begin", 1) as folder:
            drive = Drive.of(folder, map_from_world)
            messages, poses, distances = list(drive.messages()), [], []
            for first in range(0, 100, 10):
                own = localized(result, drive, after(messages, first, 20))
                found = [pose.status == "localized" for pose in own]
                path = drive.truth(pose.time for pose in own[: np.argmax(found) + 1])
                poses, distances = poses + own, distances + [travelled(path).sum()] * any(found)
        row = {"seed": seed, "found": f"{len(distances)} of 10", "m to the first fix, median": np.median(distances)}
        rows.append(row | {"most": max(distances)} | judged(poses, drive.truth(pose.time for pose in poses)))
    table("The corridor, with no hint, for 20 s from each start", rows)


def carried_away() -> None:
    """The robot is put elsewhere between two scans, and its IMU shows nothing of that."""
    rows = []
    for name, seed in ((name, seed) for name in ("campus", "town") for seed in SEEDS):
        with mapped(name, seed) as (result, map_from_world), course(name, seed, *OTHER_DAY) as folder:
            drive = Drive.of(folder, map_from_world)
            messages = list(drive.messages())
            for to, has_imu in ((14, True), (22, True), (30, True), (22, False)):
                spliced = [*after(messages, 0, 6), *after(messages, to, 9, shift=6 - to)]
                poses = localized(result, drive, [each for each in spliced if has_imu or isinstance(each, Scan)])
                moment = next(each.stamp for each in messages if isinstance(each, Scan)) / 1e9 + 6.01
                truth = drive.truth(pose.time + (to - 6) * (pose.time > moment) for pose in poses)
                is_right = [
                    pose.status == "localized" and np.linalg.norm((pose.matrix - true)[:3, 3]) < WRONG
                    for pose, true in zip(poses, truth, strict=True)
                ]
                last_miss = max(pose.time for pose, right in zip(poses, is_right, strict=True) if not right)
                case = {
                    "course": name,
                    "seed": seed,
                    "to, s": to,
                    "IMU": has_imu,
                    "found again, s": last_miss + 0.1 - moment,
                }
                rows.append(case | judged(poses, truth))
    table("Carried away", rows)


def off_the_map() -> None:
    rows = []
    for seed in SEEDS:
        with mapped("highway", seed, "--seconds", 20) as (result, map_from_world):
            end = np.loadtxt(result / "trajectory.tum")[-1, 1:4]
            with course("highway", seed, "--begin", 8, "--seconds", 32) as folder:
                drive = Drive.of(folder, map_from_world)
                poses = localized(result, drive)
        truth = drive.truth(pose.time for pose in poses)
        last = max(at for at, pose in enumerate(poses) if pose.status == "localized")
        beyond = np.linalg.norm(truth[[last, -1], :3, 3] - end, axis=1)
        rows.append(
            {"seed": seed, "last localized, m beyond": beyond[0], "driven beyond": beyond[1]} | judged(poses, truth)
        )
    table("Off the end of a map of the highway", rows)


def another_world() -> None:
    rows = []
    for name, options in (("campus", OTHER_DAY), ("town", OTHER_DAY), ("corridor", ("--begin", 1))):
        for seed in SEEDS:
            with mapped(name, seed) as (result, _), course(name, seed % 3 + 1, *options) as folder:
                poses = localized(result, Drive(recording(folder), None))
            rows.append({"course": name, "the map's seed": seed} | judged(poses, None))
    table("The next seed's drive", rows)


def real() -> None:
    with scratch() as work:
        rows = []
        for name, (first, second) in real_pairs(work).items():
            run(first, work / "map", "--no-gnss")
            is_raw = "hilti" in second.parts or second.name == KITTI.name
            read = Read(second, use_gnss=False, untimed_scans="raw" if is_raw else "deskewed")
            poses, truth = (
                feed(loopline.Localizer(work / "map", read.recording.rig.imu_from_lidar), read.messages),
                None,
            )
            if name.startswith("NCLT"):
                reference = Recorded.read(DATA / "nclt/reference.tum")
                truth = Drive(second, reference, aligned(work / "map", reference)).truth(pose.time for pose in poses)
            rows.append({"case": name} | judged(poses, truth))
    table("Real recordings; NCLT against another system's estimate", rows)


if __name__ == "__main__":
    run_parts(__doc__, another_day, cpu, corridor_starts, carried_away, off_the_map, another_world, real)
