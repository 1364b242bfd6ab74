"""Accuracy on real recordings by measures that need no truth, beside KISS-ICP. Neither system gets an IMU.

forward against backward   the ATE between a run and the run of the same scans in reversed time
half against half          the ATE between runs on two disjoint random halves of each scan's points
wall thickness             the RMS distance of points from their wall, with all scans placed by the run's poses

A system that never moves agrees with itself, so the distance travelled stands beside them. Where two systems are
nearer to each other than to the reference, the reference or the sensor has most of the error.
"""

import argparse
import hashlib
from collections.abc import Callable

import numpy as np
from harness import ROOT, WORK, ground, scratch, table
from real_sets import SOURCES, read_reference, read_scans
from scipy.spatial.transform import Rotation
from support.slam import Recorded, ate

from loopline_odometry.session import Session
from loopline_shared.arrays import Array
from loopline_shared.config.settings import Settings
from loopline_shared.geometry.se3 import transform
from loopline_shared.geometry.trajectory import Trajectory
from loopline_shared.messages import Keyframe, Rig, Scan
from loopline_shared.pointcloud.cell_planes import cells_of, fit_cell_planes

System = Callable[[Rig, list[Scan]], Trajectory]
_POINTS_A_SCAN = 8000


def by_loopline(settings: Settings) -> System:
    def track(rig: Rig, scans: list[Scan]) -> Trajectory:
        session = Session(settings, rig.model_copy(update={"hindsight": True}))
        outputs = [output for scan in scans for output in session.add(scan)] + session.end([])
        keyframes = [output for output in outputs if isinstance(output, Keyframe)]
        return Trajectory(
            np.concatenate([keyframe.scan_stamps for keyframe in keyframes]),
            np.concatenate([keyframe.scan_poses for keyframe in keyframes]),
        )

    return track


def by_kiss_icp(rig: Rig, scans: list[Scan]) -> Trajectory:
    """It is given the same correction of the beams' elevation. Its poses are kept, as it is slow."""
    rows = np.concatenate([np.column_stack([raised(scan, rig), offsets_of(scan)]) for scan in scans])
    kept = WORK / f"kiss-icp-{hashlib.sha256(rows.tobytes()).hexdigest()[:16]}.npy"
    if not kept.exists():
        with scratch() as folder:
            np.savez(folder / "scans.npz", rows=rows, ends=np.cumsum([len(scan.points) for scan in scans]))
            ground(str(ROOT / "benchmarks/kiss_on_arrays.py"), folder / "scans.npz", kept)
    return Trajectory(np.array([scan.stamp for scan in scans]), np.load(kept))


def offsets_of(scan: Scan) -> Array:
    return np.zeros(len(scan.points), np.float32) if scan.offsets is None else scan.offsets


def raised(scan: Scan, rig: Rig) -> Array:
    if not rig.elevation_correction:
        return scan.points
    axes = np.cross(scan.points, [0, 0, 1])
    axes *= rig.elevation_correction / np.linalg.norm(axes, axis=1, keepdims=True)
    return Rotation.from_rotvec(axes).apply(scan.points).astype(np.float32)


def subset(scan: Scan, chosen: Array) -> Scan:
    columns = {name: getattr(scan, name) for name in ("points", "intensity", "offsets")}
    return scan.model_copy(update={name: values[chosen] for name, values in columns.items() if values is not None})


def reversed_in_time(scan: Scan) -> Scan:
    first = float(offsets_of(scan).min(initial=0))
    offsets = None if scan.offsets is None else first - scan.offsets
    return scan.model_copy(update={"stamp": -scan.stamp - round(first * 1e9), "offsets": offsets})


def disagreement(first: Trajectory, second: Trajectory) -> float:
    shared = (first.stamps >= second.stamps[0]) & (first.stamps <= second.stamps[-1])
    return float(ate(first.poses[shared], Recorded(second).truth(first.stamps[shared])))


def placed(rig: Rig, scans: list[Scan], trajectory: Trajectory) -> Array:
    """The same points for every system, deskewed between its poses. The first sweep has no pose before it."""
    clouds, recorded = [], Recorded(trajectory)
    for index, scan in enumerate(scans[1:]):
        scan = subset(scan, np.random.default_rng(index).permutation(len(scan.points))[:_POINTS_A_SCAN])
        moments, which = np.unique(offsets_of(scan).round(3), return_inverse=True)
        poses = recorded.truth(scan.stamp + (moments * 1e9).astype(np.int64))[which]
        clouds.append(np.einsum("nij,nj->ni", poses[:, :3, :3], raised(scan, rig)) + poses[:, :3, 3])
    return transform(np.linalg.inv(trajectory.poses[0]), np.concatenate(clouds))


def wall_thickness(clouds: list[Array], cell: float) -> list[float]:
    """The median over walls. Each system's map picks walls in turn, and all are measured on those very points."""

    medians = []
    for picker in clouds:
        cells = cells_of(picker, cell)
        counts, _, variances, axes = fit_cell_planes(picker, cells)
        is_wall = (counts >= 40) & (variances[:, 1] > (cell / 5) ** 2) & (variances[:, 0] < variances[:, 1] / 6)
        is_wall &= np.abs(axes[:, 2, 0]) < 0.5
        if is_wall.any():
            medians.append([np.median(fit_cell_planes(each, cells).variances[is_wall, 0] ** 0.5) for each in clouds])
    return np.mean(medians, axis=0).tolist()


def measure(name: str, systems: dict[str, System]) -> list[dict[str, object]]:
    rig, scans = read_scans(name)
    forward_poses = {}
    draws = [np.random.default_rng(index).random(len(scan.points)) < 0.5 for index, scan in enumerate(scans)]
    halves = [[subset(scan, draw == side) for scan, draw in zip(scans, draws, strict=True)] for side in (False, True)]
    rows, clouds = [], []
    for system, track in systems.items():
        forward, backward = track(rig, scans), track(rig, [reversed_in_time(scan) for scan in scans[::-1]])
        clouds.append(placed(rig, scans, forward))
        forward_poses[system] = forward
        rows.append(
            {
                "recording": name,
                "system": system,
                "travelled, m": round(np.linalg.norm(np.diff(forward.poses[:, :3, 3], axis=0), axis=1).sum()),
                "forward against backward, m": disagreement(
                    forward, Trajectory(-backward.stamps[::-1], backward.poses[::-1])
                ),
                "half against half, m": disagreement(*(track(rig, half) for half in halves)),
            }
        )
    cell = float(np.clip(np.median(np.linalg.norm(scans[len(scans) // 2].points, axis=1)) / 8, 0.5, 1.5))
    reference = read_reference(name)
    return [
        row
        | {
            "walls, mm": 1e3 * thickness,
            "from the reference, m": float(ate(forward.poses, reference.truth(forward.stamps))),
            "from KISS-ICP, m": disagreement(forward, forward_poses["KISS-ICP"]),
        }
        for row, thickness, forward in zip(rows, wall_thickness(clouds, cell), forward_poses.values(), strict=True)
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=SOURCES, default=list(SOURCES))
    parser.add_argument("--groups", action="store_true", help="also with odometry.features=groups")
    arguments = parser.parse_args()
    chosen = {"Loopline": by_loopline(Settings()), "KISS-ICP": by_kiss_icp}
    if arguments.groups:
        chosen["Loopline, groups"] = by_loopline(Settings().changed({"odometry.features": "groups"}))
    table("Measures without truth", [row for name in arguments.only for row in measure(name, chosen)])
