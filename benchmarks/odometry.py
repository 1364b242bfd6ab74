"""Odometry on real recordings through the Python API, its latency, a long run, and a scene of poles alone."""

import resource
import time
from collections.abc import Iterable
from itertools import product
from typing import Any
from unittest import mock

import numpy as np
from harness import DATA, KITTI, course, ground, recording, run_parts, scratch, table
from support import scenes
from support.bags import Read
from support.slam import Track, ate

import loopline
from loopline.simulator.drive import Drive
from loopline.simulator.drives import along, streets
from loopline_ingest.formats import open_recording
from loopline_ingest.ordering import in_time_order
from loopline_ingest.recording import Notes
from loopline_odometry.local_map.planes import PlaneMap
from loopline_odometry.local_map.poles import PolePlaneMap
from loopline_odometry.session import Session
from loopline_odometry.warm_up import warm_up
from loopline_shared.config.settings import InputSettings, Settings
from loopline_shared.geometry.se3 import to_row
from loopline_shared.messages import Rig, Scan


def through_api(read: Read, step: int = 1) -> list[loopline.Pose]:
    odometry = loopline.Odometry(read.recording.rig.imu_from_lidar)
    for imu in read.imus:
        odometry.add_imu(imu.stamps / 1e9, imu.acceleration, imu.angular_velocity)
    return [
        pose for s in read.scans[::step] for pose in odometry.add_scan(s.stamp / 1e9, s.points, s.offsets, s.intensity)
    ]


def real() -> None:
    rows: list[dict[str, Any]] = []
    with course("kitti") as folder, scratch() as work:
        for use_imu, step in ((True, 1), (False, 1), (True, 2), (False, 2)):
            poses = through_api(Read(KITTI, use_imu=use_imu), step)
            np.savetxt(work / "poses.tum", [[pose.time, *to_row(pose.matrix)] for pose in poses])
            name = f"KITTI 0013, {'with' if use_imu else 'no'} IMU" + ", every second scan" * (step - 1)
            rows.append(
                {"recording": name, "poses": len(poses), "ATE": ground("score.py", folder, work / "poses.tum")["ate_m"]}
            )
    poses, reference = through_api(Read(DATA / "nclt/scans")), np.loadtxt(DATA / "nclt/reference.tum")
    distance = ate(np.array([pose.matrix for pose in poses]), reference[:, 1:4])
    rows.append(
        {
            "recording": f"NCLT, in {poses[-1].run + 1} run, against reference.tum",
            "poses": len(poses),
            "ATE": float(distance),
        }
    )
    table("Real recordings through the Python API, in metres", rows)


def timed(rig: Rig, messages: Iterable[Any]) -> tuple[np.ndarray, list[float]]:
    """Milliseconds for each scan after the start, keyframes included, and the peak megabytes at each."""
    session, times, memory = Session(Settings(), rig), [], []
    for message in messages:
        began = time.thread_time()
        session.add(message)
        if isinstance(message, Scan):
            times.append(1e3 * (time.thread_time() - began))
            memory.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
    return np.array(times[10:]), memory


def latency() -> None:
    rows = []
    for name in ("town", "ring", "campus", "corridor", "tunnel", "handheld"):
        with course(name) as folder:
            source = open_recording(InputSettings(path=str(recording(folder))), Notes())
            median, worst = np.percentile(timed(source.rig, in_time_order(source.readings, True, Notes()))[0], [50, 99])
        rows.append({"course": name, "median ms": median, "99th percentile ms": worst, "ratio": worst / median})
    table("Time for one scan", rows)


def endurance() -> None:
    block, rows = [(0, 0), (260, 0), (260, 160), (0, 160)], []
    drives = {
        "driving 14 km": Drive(streets([*block, block[0]], 1), along(block * 18, 11.0), 1, beams=16),
        "parked": Drive(streets(block[:2], 1), along([(20, 0), (20.013, 0)], 1e-5, sway=0.0), 1, beams=16),
    }
    for name, drive in drives.items():
        times, memory = timed(Rig(imu_from_lidar=drive.imu_from_lidar), drive.messages(1270))
        tenth = len(times) // 10
        row = {
            "for 21 minutes": name,
            "first tenth ms": np.median(times[:tenth]),
            "last tenth ms": np.median(times[-tenth:]),
        }
        rows.append(row | {"MB after a tenth": round(memory[tenth]), "MB at the end": round(memory[-1])})
    table("A long run (the megabytes include the simulator's)", rows)


def poles() -> None:
    drive, rows = scenes.poles_on_open_ground(), []
    messages = list(drive.messages(14))
    for local_map, has_imu in product((PolePlaneMap, PlaneMap), (True, False)):
        with mock.patch("loopline_odometry.variants.choice.PolePlaneMap", local_map):
            track = Track(drive, [each for each in messages if has_imu or isinstance(each, Scan)])
        rows.append({"map": local_map.__name__, "IMU": has_imu, "ATE": track.ate, "problems": list(track.problems)})
    table("Thin poles on open ground", rows)


if __name__ == "__main__":
    warm_up()
    run_parts(__doc__, endurance, real, latency, poles)
