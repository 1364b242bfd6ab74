"""What makes the corridor's places alike: each revisit's submap, laid on its own place and on others."""

import argparse
from pathlib import Path
from typing import NamedTuple

import numpy as np
from harness import table
from loops import mapped
from scipy.spatial import cKDTree
from support.slam import Records

from loopline_loops.submaps import Submap, Submaps
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import UP, invert, make_pose, rotation_exp, transform
from loopline_shared.store.cloud_cache import CloudCache
from loopline_shared.store.keyframe_log import KeyframeLog

RADIUS = 20.0  # metres: of an indoor scan context
NEAR = 0.15  # metres, within which two surfaces are one
SAME_PAINT = np.log(1.5)  # of log reflectance; a door is three times darker than its wall
DOORS_APART = 6.0  # metres


class Placed(NamedTuple):
    points: Array  # N x 3, metres in the world
    reflectance: Array  # N


def placed(submap: Submap, world_from_lidar: Array) -> Placed:
    """Gives the submap's points within the descriptor's radius, less floor and ceiling, which are alike anyway."""
    points = transform(world_from_lidar @ invert(submap.level_from_lidar), submap.points)
    kept = (np.linalg.norm(submap.points, axis=1) < RADIUS) & (points[:, 2] > 0.3) & (points[:, 2] < 2.5)
    return Placed(points[kept], submap.reflectance[kept])


def moves(walls: Array, at: Array) -> dict[str, Array]:
    """Gives the 4 x 4 motions of the world that are tried for a revisit `at` (3,), among N x 3 `walls`."""
    low, high = np.percentile(walls, [0.5, 99.5], axis=0)
    centre = (low + high) / 2 * [1, 1, 0]
    half_turn = make_pose(rotation_exp(UP * np.pi), 2 * centre)
    inwards = np.array([np.sign(centre[0] - at[0]), 0, 0])
    return {
        "its own place": np.eye(4),
        "half a turn about the building's middle": half_turn,
        "its mirror image, end to end": make_pose(np.diag([-1.0, 1, 1]), (2 * centre[0], 0, 0)),
        "two doors further": make_pose(None, 2 * DOORS_APART * inwards),
    }


def agreement(view: Placed, move: Array, building: Placed, tree: cKDTree) -> tuple[float, float]:
    """Gives the shares of the moved view's points that lie on the building, and that have its paint there too."""
    distances, nearest = tree.query(transform(move, view.points))
    is_near = distances < NEAR
    return is_near.mean(), (is_near & (np.abs(building.reflectance[nearest] - view.reflectance) < SAME_PAINT)).mean()


def plot(view: Placed, tried: dict[str, Array], building: Placed, file: Path) -> None:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(2, 1, figsize=(9, 7.5), layout="constrained")
    for axis, (name, move) in zip(axes, tried.items(), strict=False):
        axis.scatter(*building.points[::5, :2].T, c="0.8", s=25, linewidths=0)
        axis.scatter(*transform(move, view.points)[:, :2].T, c=view.reflectance, s=3, vmin=-1, vmax=1)
        axis.set(title=f"A revisit, coloured by reflectance: {name}", aspect="equal")
    figure.savefig(file, dpi=80)


def compare(seed: int, picture: Path | None) -> None:
    keyframes, truth = mapped("corridor", seed)
    log, positions = KeyframeLog(keyframes), truth[:, :3, 3]
    submaps = Submaps(log, CloudCache(Records(keyframes).clouds))
    views = [placed(submaps.behind(node), pose) for node, pose in enumerate(truth)]
    before = np.searchsorted(log.column("travel"), log.column("travel") - 30)
    revisits = [
        node for node, at in enumerate(positions) if (np.linalg.norm(positions[: before[node]] - at, axis=1) < 6).any()
    ]
    # The building is made of the other keyframes, so that no view meets its own points.
    others = [view for node, view in enumerate(views) if not set(range(node - 4, node + 5)) & set(revisits)]
    building = Placed(*map(np.concatenate, zip(*others, strict=True)))
    tree = cKDTree(building.points)
    shares: dict[str, list[tuple[float, float]]] = {}
    for node in revisits:
        for name, move in moves(building.points, positions[node]).items():
            shares.setdefault(name, []).append(agreement(views[node], move, building, tree))
    columns = ("same shape", "same shape and paint")
    rows = [
        {"laid on": name} | dict(zip(columns, np.median(each, axis=0), strict=True)) for name, each in shares.items()
    ]
    table(f"corridor {seed}: the median share of wall points, over {len(revisits)} revisits", rows)
    if picture:
        node = revisits[len(revisits) // 4]
        plot(views[node], moves(building.points, positions[node]), building, picture)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--plot", type=Path, help="a picture to write; needs matplotlib")
    asked = parser.parse_args()
    compare(asked.seed, asked.plot)
