"""The five papers' presets beside the default and the peers, and each paper's main claim with its part on and off."""

import argparse
import math
from functools import cache
from typing import NamedTuple

import numpy as np
from harness import DATA, course, recording, run, score, scratch, table
from peers import COURSES, Row, peer_ate
from published import MULRAN, compare_with_papers, folder_with

from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import fit_rigidly, transform

PRESETS = ("default", "iekf-hisc", "feature-groups", "hybrid-primitives", "intensity", "degraded-scenes")


class Claim(NamedTuple):
    preset: str
    course: str
    off: tuple[str, ...]
    both: tuple[str, ...] = ()  # settings for on and off alike


CLAIMS = {
    "intensity": Claim("intensity", "tunnel", ("odometry.use_intensity=false", "odometry.reflectance=none")),
    "ground": Claim("degraded-scenes", "campus", ("graph.ground=false",), both=("loops.enabled=false",)),
    "floor": Claim("degraded-scenes", "corridor", ("graph.ground=false",), both=("loops.enabled=false",)),
    "robot-centred": Claim("degraded-scenes", "corridor", ("odometry.estimator=iekf",), both=("loops.enabled=false",)),
    "mapping": Claim("degraded-scenes", "corridor", ("odometry.keyframe_mapping=false",), ("loops.enabled=false",)),
    "saliency": Claim("intensity", "tunnel", ("odometry.reflectance=edges",)),
    "two-step": Claim("intensity", "kitti", ("odometry.estimator=iekf",)),
    "groups": Claim("feature-groups", "campus", ("odometry.group_features=false",)),
    "far-ground": Claim("feature-groups", "campus", ("odometry.split_ground=false",)),
    "multi-class": Claim("feature-groups", "campus", ("loops.aligner=features",)),
    "lpd-net": Claim("hybrid-primitives", "ring", ("loops.descriptor=none",)),
    "sequences": Claim("hybrid-primitives", "ring", ("loops.sequence=false",)),
    "planes": Claim("hybrid-primitives", "campus", ("odometry.plane_factors=false",)),
    "ground points": Claim("hybrid-primitives", "campus", ("odometry.ground_factors=false",)),
    "edges": Claim("hybrid-primitives", "campus", ("odometry.edge_factors=false",)),
    "window": Claim("hybrid-primitives", "campus", ("odometry.window_keyframes=1",)),
    "relinearisation": Claim("hybrid-primitives", "campus", ("odometry.relinearise=false",)),
    "marginalisation": Claim("hybrid-primitives", "campus", ("odometry.marginalise=false",)),
    "window alone": Claim("default", "campus", ("odometry.estimator=iekf",), both=("odometry.estimator=window",)),
    "gate": Claim("iekf-hisc", "campus", ("loops.gate=none",)),
}


@cache
def measure(preset: str, name: str, seed: int, *changes: str) -> Row:
    """A preset that loses track leaves several runs. Unless loops have joined them, it gets no figure."""
    flags = ["--no-gnss", "--preset", preset, *(word for change in changes for word in ("--set", change))]
    with scratch() as result:
        if name == "nclt":
            summary, scores = run(DATA / "nclt/scans", result, *flags), {}
            truth = np.loadtxt(DATA / "nclt/reference.tum")
        else:
            with course(name, seed) as folder:
                summary, scores = run(recording(folder), result, *flags), score(folder, result)
                truth = np.loadtxt(folder / "truth.tum")
        errors = position_errors(np.loadtxt(result / "trajectory.tum"), truth)
    is_whole = summary["frames"] == 1
    return {
        "ATE": scores.get("ate_m", math.sqrt((errors**2).sum(axis=1).mean())) if is_whole else math.inf,
        "in height": errors[:, 2].std() if is_whole else math.inf,
        "runs": summary["runs"],
        "loops": summary["loops"],
        "false": scores.get("false_loops", ""),
        "ms a scan": summary["odometry_cpu_ms_per_scan"],
    }


def position_errors(ours: Array, truth: Array) -> Array:
    """Of TUM rows, after a rigid alignment."""
    theirs = np.column_stack([np.interp(ours[:, 0], truth[:, 0], axis) for axis in truth[:, 1:4].T])
    return transform(fit_rigidly(theirs, ours[:, 1:4]), ours[:, 1:4]) - theirs


def compare(name: str, seeds: list[int], presets: list[str], cached_peers: bool) -> Row:
    """Prints each seed's table, and returns the means."""
    for seed in seeds:
        rows = [{"preset": preset} | measure(preset, name, seed) for preset in presets]
        table(f"{name} {seed}", [*rows, {"preset": "the best peer", "ATE": best_peer(name, seed, cached_peers)}])
    means = {preset: np.mean([measure(preset, name, seed)["ATE"] for seed in seeds]) for preset in presets}
    best = min(means.values())
    verdict = {"default within 10 % or 1 cm": means.get("default", math.inf) <= max(1.1 * best, best + 0.01)}
    return {"course": name} | means | (verdict if "default" in means else {})


def weigh(name: str, seeds: list[int]) -> None:
    claim = CLAIMS[name]
    rows = [
        {"seed": seed, "part": part} | measure(claim.preset, claim.course, seed, *claim.both, *changes)
        for seed in seeds
        for part, changes in (("on", ()), ("off", claim.off))
    ]
    table(f"{name}: {claim.preset} on {claim.course}", rows)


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
    parser.add_argument("--kitti", type=folder_with("sequences"), help="KITTI odometry, with sequences/ and poses/")
    parser.add_argument("--mulran", type=folder_with(*MULRAN[0][2]), help="MulRan, with DCC01, KAIST01 or Riverside01")
    asked = parser.parse_args()
    means = [
        compare(name, asked.seeds[: 1 if name in ("kitti", "nclt") else None], asked.presets, asked.cached_peers)
        for name in asked.courses
    ]
    if means:
        table("Mean ATE in metres; inf is a map in pieces", means)
    for name in asked.claims:
        weigh(name, asked.seeds)
    compare_with_papers(asked.kitti, asked.mulran)


if __name__ == "__main__":
    main()
