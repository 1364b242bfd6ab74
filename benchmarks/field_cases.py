"""The situations that users of other systems report, and the clean courses, each with its verdict. All simulated."""

import argparse
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from harness import WORK, course, ground, peers_python, recording, run, score, scratch, table
from pypcd4 import PointCloud
from scipy.spatial import cKDTree

COURSES = ("town", "ring", "campus", "corridor", "tunnel", "handheld")
CONTROLS = ("robot", "car", "handheld", "drone", "survey", "hall", "close_to_wall", "lift", "junction", "gnss")
SITUATIONS = (
    *("survey_at_100_m", "accelerometer_negated", "lorries_pull_away", "planar_scanner", "narrow_field_at_wall"),
    *("dust_cloud", "sliced_sweeps", "cloud_in_odom", "lift_ride", "gazebo", "instant_sweeps", "car_without_tf"),
    *("imu_clock_late", "gravity_removed", "drone_vibration", "imu_bunched", "open_grassland", "operator_in_view"),
    "gnss_zero_covariance",
    *(f"control_{name}" for name in CONTROLS),
)


@contextmanager
def situation(name: str, seed: int) -> Iterator[Path]:
    """Recorded for the occasion and deleted after it, unless WORK/courses already holds it."""
    kept = WORK / "courses" / f"{name}{seed}"
    with scratch() as folder:
        if not kept.exists():
            ground("situations.py", name, folder / name, "--seed", seed)
        yield kept if kept.exists() else folder / name


def points_in_the_way(result: Path) -> int:
    """Within a metre of the path, from 0.5 m below the sensor to 2 m above it."""
    points, path = PointCloud.from_path(result / "map.pcd").numpy("xyz"), np.loadtxt(result / "trajectory.tum")[:, 1:4]
    distances, nearest = cKDTree(path[:, :2]).query(points[:, :2], distance_upper_bound=1.0)
    heights = points[distances < 1, 2] - path[nearest[distances < 1], 2]
    return int(((heights > -0.5) & (heights < 2)).sum())


def measured(name: str, seed: int) -> dict[str, Any]:
    with (course if name in COURSES else situation)(name, seed) as folder, scratch() as result:
        summary = run(recording(folder), result)
        in_the_way = points_in_the_way(result) if name == "dust_cloud" else None
        return summary | score(folder, result) | {"in_the_way": in_the_way}


def row_of(name: str, seeds: list[int]) -> dict[str, Any]:
    results = [measured(name, seed) for seed in seeds]
    notes = [problem["code"] for each in results for problem in each["problems"]]
    notes += [warning.partition(";")[0][:60] for each in results for warning in each["warnings"]]
    notes += [f"{each['in_the_way']} points in the way" for each in results if each["in_the_way"] is not None]
    return {
        "recording": name,
        "ATE": ", ".join(f"{each['ate_m']:.3g}" for each in results),
        "worst tilt": max(each["tilt_deg"] for each in results),
        "false loops": sum(each["false_loops"] for each in results),
        "fewest map points": min(each["map_points"] for each in results),
        "verdict": ", ".join(dict.fromkeys(each["verdict"] for each in results)),
        "said": "; ".join(dict.fromkeys(notes)),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SITUATIONS + COURSES, default=SITUATIONS + COURSES)
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3])
    arguments = parser.parse_args()
    peers_python()
    with ThreadPoolExecutor(2) as pool:
        table("With no flags", list(pool.map(lambda name: row_of(name, arguments.seeds), arguments.only)))
