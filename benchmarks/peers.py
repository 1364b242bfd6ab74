"""Loopline beside the published systems, on the proving ground and the real KITTI drive.

A peer's ATE is cached in WORK/peers.json, because some take a quarter of an hour a course.
"""

import argparse
import json
from pathlib import Path
from typing import Any

import numpy as np
from harness import ROOT, WORK, course, evalio_python, ground, recording, run, score, scratch, table

from loopline_shared.geometry.geodesy import to_local
from loopline_shared.messages import Georeference

COURSES = ("town", "ring", "campus", "corridor", "tunnel", "handheld", "kitti")
TOWN_ORIGIN = Georeference(latitude=47.0, longitude=8.0, altitude=430.0)
EVALIO_PEERS = ("dlio", "liosam", "ct", "form")
Row = dict[str, Any]


def run_peer(peer: str, folder: Path) -> Row:
    if peer in EVALIO_PEERS:
        return ground(str(ROOT / "benchmarks/evalio_peers.py"), peer, folder, python=evalio_python())
    return ground("run_peer.py", peer.split()[0], folder, *peer.split()[1:])


def peer_ate(peer: str, folder: Path, label: str, cached_only: bool) -> float | str | None:
    file, key = WORK / "peers.json", f"{peer} {label}"
    cache = json.loads(file.read_text()) if file.exists() else {}
    if key not in cache and not cached_only:
        cache[key] = run_peer(peer, folder)["ate_m"]
        file.write_text(json.dumps(cache, indent=1))
    return cache.get(key)


def accuracy(name: str, seed: int, cached_only: bool) -> tuple[Row, Row]:
    label = name if name == "kitti" else f"{name} {seed}"
    with course(name, seed) as folder, scratch() as result:
        peers = ["rko_lio", "genz_lio", "kiss_icp", "kiss_slam", *["rko_lio --voxel 0.25"] * (name == "corridor")]
        peers += ["se3_lio", *EVALIO_PEERS] * (seed == 1)  # they take minutes a course
        theirs = {peer: peer_ate(peer, folder, label, cached_only) or "not run" for peer in peers}
        run(recording(folder), result, "--no-gnss")
        odometry = {"course": label, "Loopline": score(folder, result, "odometry.tum")["ate_m"]}
        mapped = score(folder, result)
        slam = {"course": label, "odometry": odometry["Loopline"], "with loops": mapped["ate_m"]}
        slam |= {"kiss_slam": theirs.pop("kiss_slam"), "loops": mapped["loops"], "false": mapped["false_loops"]}
        slam["recall"] = mapped["loop_recall"] if mapped["loop_recall"] is not None else ""
        run(recording(folder), result, "--no-gnss", "--no-imu", "--no-loops")
        odometry |= {"Loopline --no-imu": score(folder, result, "odometry.tum")["ate_m"], **theirs}
        if name in ("town", "kitti"):
            summary = run(recording(folder), result)
            slam["with GNSS"] = score(folder, result)["ate_m"]
            slam["not aligned"] = unaligned(folder, result, summary) if name == "town" else ""
    return odometry, slam


def unaligned(folder: Path, result: Path, summary: Row) -> float:
    ours, truth = np.loadtxt(result / "trajectory.tum"), np.loadtxt(folder / "truth.tum")
    theirs = np.column_stack([np.interp(ours[:, 0], truth[:, 0], axis) for axis in truth[:, 1:4].T])
    misses = ours[:, 1:4] + to_local(TOWN_ORIGIN, **summary["georeference"]) - theirs
    return float(np.sqrt((misses**2).sum(axis=1).mean()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--courses", nargs="+", default=COURSES, choices=COURSES)
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3])
    parser.add_argument("--cached-peers", action="store_true", help="run no peer for its ATE")
    asked = parser.parse_args()
    cases = [(name, seed) for name in asked.courses for seed in asked.seeds[: 1 if name == "kitti" else None]]
    odometry, slam = zip(*(accuracy(name, seed, asked.cached_peers) for name, seed in cases), strict=True)
    table("Odometry: ATE in metres", odometry)
    table("The whole system: ATE in metres", slam)


if __name__ == "__main__":
    main()
