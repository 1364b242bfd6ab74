"""The five papers' presets beside the default and the peers, and each paper's main claim with its part on and off."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
from harness import DATA, course, recording, run, score, scratch, table
from peers import COURSES, peer_ate
from published import compare_with_papers
from support.slam import ate

PRESETS = ("default", "iekf-hisc", "feature-groups", "hybrid-primitives", "intensity", "degraded-scenes")
CLAIMS = {
    "intensity": ("intensity", "tunnel", "odometry.use_intensity=false", "odometry.reflectance=none"),
    "ground constraints": ("degraded-scenes", "ring", "graph.ground=false"),
    "feature groups": ("feature-groups", "campus", "odometry.group_features=false"),
    "plane factors": ("hybrid-primitives", "campus", "odometry.plane_factors=false"),
    "the adaptive gate": ("iekf-hisc", "campus", "loops.gate=none"),
}
_measured: dict[tuple, dict[str, Any]] = {}


def measure(preset: str, name: str, seed: int, *changes: str) -> dict[str, Any]:
    flags = ["--no-gnss", "--preset", preset, *(word for change in changes for word in ("--set", change))]
    if (key := (preset, name, seed, changes)) not in _measured:
        with scratch() as result:
            if name == "nclt":
                summary, reference = run(DATA / "nclt/scans", result, *flags), np.loadtxt(DATA / "nclt/reference.tum")
                ours = np.loadtxt(result / "trajectory.tum")[:, 1:4]
                scores = {"ate_m": float(ate(ours, reference[:, 1:4])) if len(ours) == len(reference) else "lost"}
            else:
                with course(name, seed) as folder:
                    summary, scores = run(recording(folder), result, *flags), score(folder, result)
        _measured[key] = {
            "ATE": scores["ate_m"] if summary["frames"] == 1 else "lost",
            "loops": summary["loops"],
            "false": scores.get("false_loops", ""),
            "ms a scan": summary["odometry_cpu_ms_per_scan"],
        }
    return _measured[key]


def best_peer(name: str, seed: int, cached_only: bool) -> object:
    if name == "nclt":
        return ""
    with course(name, seed) as folder:
        label = name if name == "kitti" else f"{name} {seed}"
        found = [
            peer_ate(peer, folder, label, cached_only) for peer in ("rko_lio", "genz_lio", "kiss_icp", "kiss_slam")
        ]
    return min(filter(None, found), default="not run")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--presets", nargs="*", default=PRESETS, choices=PRESETS)
    parser.add_argument("--courses", nargs="*", default=[*COURSES, "nclt"], choices=[*COURSES, "nclt"])
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3])
    parser.add_argument("--claims", nargs="*", default=list(CLAIMS), choices=CLAIMS)
    parser.add_argument("--cached-peers", action="store_true", help="run no peer")
    parser.add_argument("--kitti", type=Path, help="KITTI odometry: the folder with sequences/ and poses/")
    parser.add_argument("--mulran", type=Path, help="MulRan: the folder with DCC01, KAIST01 and Riverside01")
    asked = parser.parse_args()
    for name in asked.courses:
        for seed in asked.seeds[: 1 if name in ("kitti", "nclt") else None]:
            rows = [{"preset": preset} | measure(preset, name, seed) for preset in asked.presets]
            table(
                f"{name} {seed}", [*rows, {"preset": "the best peer", "ATE": best_peer(name, seed, asked.cached_peers)}]
            )
    for claim in asked.claims:
        preset, name, *off = CLAIMS[claim]
        rows = [
            {"part": part} | measure(preset, name, asked.seeds[0], *changes)
            for part, changes in (("on", ()), ("off", off))
        ]
        table(f"{claim}: {preset} on {name}", rows)
    compare_with_papers(asked.kitti, asked.mulran)


if __name__ == "__main__":
    main()
