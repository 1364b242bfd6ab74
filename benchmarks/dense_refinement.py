"""Offline refinement: error and thickness before and after, real walls beside KISS-ICP's, and cost at length."""

import resource
import shutil
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
from harness import ROOT, WORK, course, ground, peers_python, recording, run, run_parts, scratch, table
from real_sets import SOURCES

from loopline.dense.reading.source import DenseSource, open_source
from loopline.dense.refinement import adjustment
from loopline.dense.refinement import refine as refining
from loopline.dense.trajectory import ContinuousTrajectory
from loopline_odometry.preprocessing.sweep import Sweep
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import to_row
from loopline_shared.geometry.time import SECOND
from loopline_shared.geometry.trajectory import Trajectory
from loopline_shared.pointcloud.cell_planes import cells_of, fit_cell_planes

COURSES = (("campus", 2), ("corridor", 2), ("town", 1))
WALL_CELLS = {"hilti": 0.5, "kitti": 1.0, "kitti00": 1.0}  # metres


@contextmanager
def mapped(name: str, source: Path) -> Iterator[DenseSource]:
    """Maps a recording, unless WORK/maps already holds its result."""
    with scratch() as folder:
        if (kept := WORK / "maps" / name).exists():
            shutil.copytree(kept, folder / name)
        else:
            run(source, folder / name)
        yield open_source(folder / name, source)


def ate_mm(folder: Path, stamps: Array, trajectory: ContinuousTrajectory) -> float:
    with scratch() as result:
        np.savetxt(result / "poses.tum", np.column_stack([stamps / SECOND, to_row(trajectory.at(stamps))]), "%.9f")
        return 1e3 * ground("score.py", folder, result / "poses.tum")["ate_m"]


def wall_mm(clouds: list[Array], cell: float) -> float:
    """The median sigma of the upright, flat cells of a fixed grid, which shares nothing with refinement's own."""
    points = np.vstack(clouds)
    planes = fit_cell_planes(points, cells_of(points, cell))
    thickness, width = np.sqrt(np.abs(planes.variances[:, :2])).T
    is_wall = (
        (planes.counts >= 30) & (np.abs(planes.axes[:, 2, 0]) < 0.2) & (width > np.maximum(cell / 5, 2 * thickness))
    )
    return 1e3 * float(np.median(thickness[is_wall]))


def kiss_trajectory(sweeps: list[Sweep], stamps: Array) -> ContinuousTrajectory:
    rows = [np.column_stack([sweep.points, sweep.times]) for sweep in sweeps]
    with scratch() as folder:
        np.savez(folder / "scans.npz", rows=np.vstack(rows), ends=np.cumsum([*map(len, rows)]))
        script = ROOT / "benchmarks/kiss_on_arrays.py"
        subprocess.run([peers_python(), script, folder / "scans.npz", folder / "poses.npy"], check=True)
        return ContinuousTrajectory.through([Trajectory(stamps, np.load(folder / "poses.npy"))])


def courses() -> None:
    rows = []
    for name, seed in COURSES:
        with course(name, seed) as folder, mapped(f"{name}{seed}", recording(folder)) as source:
            began = time.process_time()
            result = refining.refine(source.sweeps(), source.trajectory, source.beams, WORK)
            rows.append(
                {
                    "course": f"{name} {seed}",
                    "CPU / duration": (time.process_time() - began) * SECOND / np.ptp(source.stamps),
                    "ATE before, mm": ate_mm(folder, source.stamps, source.trajectory),
                    "ATE after": ate_mm(folder, source.stamps, result.trajectory),
                    "thickness before, mm": 1e3 * result.thickness.before,
                    "thickness after": 1e3 * result.thickness.after,
                }
            )
    table("Simulated courses", rows)


def real() -> None:
    rows = []
    for name, cell in WALL_CELLS.items():
        with mapped(name, SOURCES[name]) as source:
            sweeps, began = list(source.sweeps()), time.process_time()
        result = refining.refine(sweeps, source.trajectory, source.beams, WORK)
        cost = (time.process_time() - began) * SECOND / np.ptp(source.stamps)
        kiss = kiss_trajectory(sweeps, np.array([sweep.stamp for sweep in sweeps]))
        row = {"recording": name, "CPU / duration": cost}
        row["KISS-ICP's walls, mm"] = wall_mm([kiss.place(sweep).points for sweep in sweeps], cell)
        for column, each in (("before", source), ("after", result)):
            row[column] = wall_mm([each.trajectory.place(each.beams.corrected(sweep)).points for sweep in sweeps], cell)
        rows.append(row)
    table("Real recordings, with every point as measured", rows)


def length() -> None:
    """Campus ten times over, each time a kilometre further east. Run it alone, for its peak memory to be its own."""
    # More rounds and iterations would take longer, and no more memory.
    refining.ADJUSTMENT = adjustment.ADJUSTMENT = replace(adjustment.ADJUSTMENT, rounds=1, iterations=3)
    with course("campus") as folder, mapped("campus1", recording(folder)) as source:
        stamps, poses = source.trajectory
        period, laps, east = np.ptp(stamps) + SECOND, range(10), np.zeros((4, 4))
        east[0, 3] = 1000
        trajectory = ContinuousTrajectory(
            np.concatenate([stamps + lap * period for lap in laps]),
            np.concatenate([poses + lap * east for lap in laps]),
        )
        sweeps = (sweep._replace(stamp=sweep.stamp + lap * period) for lap in laps for sweep in source.sweeps())
        result = refining.refine(sweeps, trajectory, source.beams, WORK)
    row = {
        "seconds": np.ptp(trajectory.stamps) // SECOND,
        "peak memory, MB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024,
        "thickness before, mm": 1e3 * result.thickness.before,
        "thickness after": 1e3 * result.thickness.after,
    }
    table("Ten times the length", [row])


if __name__ == "__main__":
    run_parts(__doc__, courses, real, length)
