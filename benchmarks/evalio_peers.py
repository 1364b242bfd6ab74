"""Runs one of evalio's pipelines on a course, as the proving ground's run_peer.py runs its own peers.

The peer has its defaults, the true sensor parameters, the course's extrinsics and one core. Times cover its calls
alone. This runs in evalio's environment (`evalio_python` in harness.py), and imports nothing of Loopline.
"""

import argparse
import json
import os
import sys
import time
from collections.abc import Iterator
from itertools import islice, pairwise
from pathlib import Path
from typing import Any

import numpy as np
from evalio import pipelines
from evalio._cpp.helpers import DataType, Field, PointCloudMetadata, pc2_to_evalio
from evalio.types import SE3, ImuMeasurement, ImuParams, LidarMeasurement, LidarParams, Stamp
from harness import GROUND
from scipy.spatial.transform import Rotation

sys.path.insert(0, str(GROUND))
from recording import read
from score import Truth, trajectory_errors

# On one core, more threads would only wait for each other.
ONE_THREAD = {"dlio": {}, "liosam": {"numberOfCores": 1}, "ct": {"ls_num_threads": 1}, "form": {"num_threads": 1}}
# Rows, columns, the lowest and highest elevation in degrees, and the range in metres, by the vendor in course.json.
LIDARS = {
    "velodyne": (16, 1800, (-15, 15), 100.0),
    "ouster": (64, 1024, (-16.6, 16.6), 120.0),
    "hesai": (32, 1200, (-16, 15), 80.0),
    "livox": (1, 20_000, None, 50.0),
    "kitti": (64, 560, None, 120.0),  # every fourth point
}
PERIOD = 0.1  # s
POINT = np.dtype([("x", "f4"), ("y", "f4"), ("z", "f4"), ("intensity", "f4"), ("time", "f4"), ("ring", "f4")])
DIVERGED = 300.0  # m of ATE; a run is stopped there


def rows_and_columns(lidar: str, xyz: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The proving ground's reader drops the rings, so they are found again."""
    rows, columns, elevations, _ = LIDARS[lidar]
    if lidar == "livox":
        return np.zeros(len(xyz), int), np.arange(len(xyz))
    if lidar == "kitti":  # stored ring after ring from the top, each from straight ahead
        row = np.r_[0, np.cumsum(np.diff(np.arctan2(xyz[:, 1], xyz[:, 0]) % (2 * np.pi)) < -np.pi)]
        return rows - 1 - np.minimum(row, rows - 1), np.arange(len(xyz)) - np.searchsorted(row, row)
    elevation = np.degrees(np.arctan2(xyz[:, 2], np.hypot(xyz[:, 0], xyz[:, 1])))
    row = np.interp(elevation, elevations, (0, rows - 1))
    return np.rint(row).astype(int), np.rint(offsets / PERIOD * columns).astype(int)


def measurement(lidar: str, xyz: np.ndarray, times: np.ndarray, intensity: np.ndarray, *, full: bool) -> Any:
    """A `full` cloud is row-major, with a point at the origin for each ray with no return, which FORM needs.

    The others get the returns in time order, as from a driver: LIO-SAM takes the last point for the sweep's end.
    """
    offsets = times - times.min()
    row, column = rows_and_columns(lidar, xyz, offsets)
    points = np.rec.fromarrays([*xyz.T, intensity, offsets, row], POINT)
    grid = np.zeros(LIDARS[lidar][:2], POINT)
    grid[row, column] = points
    cloud = grid.ravel() if full else points[np.argsort(offsets, kind="stable")]
    layout = {"width": len(cloud), "height": 1, "point_step": POINT.itemsize, "row_step": cloud.nbytes}
    header = PointCloudMetadata(stamp=Stamp.from_sec(times.min()), is_bigendian=0, is_dense=0, **layout)
    fields = [Field(name=name, datatype=DataType.FLOAT32, offset=at) for name, (_, at) in POINT.fields.items()]
    return pc2_to_evalio(header, fields, cloud.tobytes())


def sweeps(course: Path, lidar: str, *, full: bool) -> Iterator[tuple[list[ImuMeasurement], LidarMeasurement]]:
    """Each sweep, after the IMU samples up to the first beyond its end: DLIO would wait for that one for ever."""
    given = 0
    for (*scan, imu), (*_, later) in pairwise(read(course)):
        rows = np.vstack([imu, later[0]])
        if lidar == "kitti":  # one sample a sweep, and these systems deskew from sample to sample
            rows = np.linspace(*rows, 11)
        samples = [ImuMeasurement(Stamp.from_sec(row[0]), row[4:], row[1:4]) for row in rows[given:]]
        given = 1
        yield samples, measurement(lidar, *scan, full=full)


def start(peer: str, lidar: str, imu_from_lidar: np.ndarray, changes: dict[str, Any]) -> Any:
    rows, columns, _, reach = LIDARS[lidar]
    pipeline = pipelines.get_pipeline(peer)()
    if peer == "dlio":  # by default it calibrates its IMU for 3 s at rest; the courses rest for 2 s, or not at all
        changes = ({"imu_calibrate": False} if lidar in ("livox", "kitti") else {"imu_calib_time": 1.5}) | changes
    if unknown := pipeline.set_params(pipeline.default_params() | ONE_THREAD[peer] | changes):
        sys.exit(f"{peer} has no parameter {', '.join(unknown)}")
    noise = {"gyro": 4e-4, "accel": 5e-3, "gyro_bias": 2e-5, "accel_bias": 3e-4}  # the simulated IMU's
    pipeline.set_imu_params(ImuParams(**noise, gravity=np.array([0, 0, -9.81])))
    pipeline.set_lidar_params(LidarParams(num_rows=rows, num_columns=columns, min_range=0.5, max_range=reach))
    pipeline.set_imu_T_lidar(SE3.from_mat(imu_from_lidar))
    pipeline.initialize()
    return pipeline


def errors(truth: Truth, rows: list[np.ndarray]) -> dict[str, Any]:
    """evalio stamps every pose at its sweep's start, whichever instant it is of. A peer gets the one that suits it."""
    if not np.isfinite(rows).all():
        return {"poses": len(rows), "ate_m": np.inf}
    delays = PERIOD * np.arange(-3, 2, 0.5)
    scores = [trajectory_errors(truth, rows + delay * np.eye(8)[0]) | {"delay_s": round(delay, 2)} for delay in delays]
    return min(scores, key=lambda each: each["ate_m"])


def run(peer: str, course: Path, scans: int | None, params: dict[str, Any]) -> dict[str, Any]:
    facts, truth = json.loads((course / "course.json").read_text()), Truth(course)
    lidar = "kitti" if (course / "recording/oxts").exists() else facts["vendor"]
    if lidar == "livox" and peer in ("liosam", "form"):
        return {"ate_m": "needs rings"}
    imu_from_lidar = np.array(facts["lidar_in_imu"])
    pipeline, rows, cpu = start(peer, lidar, imu_from_lidar, params), [], 0.0
    for count, (samples, scan) in enumerate(islice(sweeps(course, lidar, full=peer == "form"), scans), 1):
        cpu -= time.process_time()
        for sample in samples:
            pipeline.add_imu(sample)
        pipeline.add_lidar(scan)
        cpu += time.process_time()
        for stamp, world_from_imu in pipeline.saved_estimates():
            pose = world_from_imu.to_mat() @ imu_from_lidar
            turn = Rotation.from_matrix(pose[:3, :3]).as_quat() if np.isfinite(pose).all() else np.full(4, np.nan)
            if not rows or (rows[-1][1:4] != pose[:3, 3]).any():  # LIO-SAM repeats its pose for a scan that it skips
                rows.append(np.r_[stamp.to_sec(), pose[:3, 3], turn])
        if count % 100 == 0:
            so_far = errors(truth, rows)
            print(f"{count} scans: ATE {so_far['ate_m']} m", file=sys.stderr, flush=True)
            if so_far["ate_m"] > DIVERGED:
                break
    result = errors(truth, rows) | {"scans": count, "cpu_ms_per_scan": round(1e3 * cpu / count, 2)}
    return result | ({"ate_m": "diverged"} if result["ate_m"] > DIVERGED else {})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("peer", choices=ONE_THREAD)
    parser.add_argument("course", type=Path)
    parser.add_argument("--scans", type=int, help="stop after this many")
    parser.add_argument("--params", type=json.loads, default={}, help="changes to the peer's defaults, as JSON")
    asked = parser.parse_args()
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    print(json.dumps({"peer": asked.peer, "course": asked.course.name, **run(**vars(asked))}), flush=True)


if __name__ == "__main__":
    main()
