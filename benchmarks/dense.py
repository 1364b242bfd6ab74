"""The dense map: its scores on the courses, the thickness of real walls, and its speed and memory."""

import multiprocessing
import subprocess
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from harness import DATA, KITTI, ROOT, WORK, course, ground, peers_python, recording, run, run_parts, scratch, table

from loopline.commands.dense import DenseOptions, write_dense_map
from loopline.dense.clouds import Placement, fused_blocks, raw_blocks
from loopline.dense.fusion.thresholds import TILING
from loopline.dense.reading.source import DenseSource, open_source
from loopline.dense.refinement.refine import refine
from loopline.dense.trajectory import ContinuousTrajectory
from loopline.dense.warm_up import warm_up
from loopline.launch.console import console
from loopline_ingest.formats import open_recording
from loopline_ingest.recording import Notes
from loopline_odometry.calibration.beam_model import BeamModel, Beams
from loopline_shared.geometry.time import SECOND
from loopline_shared.geometry.trajectory import Trajectory

SEEDS = (1, 2, 3)
PATCH = 0.6  # metres along the cubes in which a wall's thickness is measured


@contextmanager
def mapped(name, seed):
    """A course, its result's source, and a folder to write to. A result in WORK/maps is used as it is."""
    with course(name, seed) as folder, scratch() as work:
        result = WORK / "maps" / f"{name}{seed}"
        if not result.exists():
            run(recording(folder), result := work / "result")
        yield folder, open_source(result, recording(folder)), work


def _timed_export(source, output, options):
    console.quiet = True
    warm_up()
    wall, cpu = time.monotonic(), time.process_time()
    write_dense_map(source, output, options)
    wall, cpu = time.monotonic() - wall, time.process_time() - cpu
    peak = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith("VmHWM"))
    return {"wall s": round(wall, 1), "CPU s": round(cpu, 1), "peak MB": int(peak.split()[1]) // 1024}


def export(source, output, **options):
    """Exports in a process of its own, and returns what that cost."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        costs = pool.submit(_timed_export, source, output, DenseOptions(**options)).result()
    return {"recording s": round((source.stamps[-1] - source.stamps[0]) / SECOND)} | costs


def scored(name, seed):
    with mapped(name, seed) as (folder, source, work):
        costs = export(source, work / "map.ply")
        scores = ground("score_map.py", name, folder, work / "map.ply.tum", work / "map.ply", "--seed", seed)
    return {"course": name, "seed": seed} | scores | costs


def courses():
    table("Simulated", [scored(name, seed) for name in ("campus", "corridor") for seed in SEEDS])


def traffic():
    table("Simulated, in traffic", [scored("town", 1)])


def wall_thickness(blocks):
    """The median sigma in mm of the upright, flat patches of a cloud, and their number."""
    points = np.concatenate([block.points for block in blocks])
    cubes = np.floor(points / PATCH).astype(np.int64)
    _, patch, counts = np.unique(cubes @ [1 << 40, 1 << 20, 1], return_inverse=True, return_counts=True)
    points = points - cubes * PATCH
    points -= np.column_stack([np.bincount(patch, axis) / counts for axis in points.T])[patch]
    products = np.array([[np.bincount(patch, a * b) / counts for a in points.T] for b in points.T])
    variances, axes = np.linalg.eigh(products.transpose(2, 0, 1)[counts >= 50])
    is_wall = (variances[:, 1] > (PATCH / 4) ** 2) & (variances[:, 0] < 0.06**2) & (abs(axes[:, 2, 0]) < 0.1)
    return f"{1e3 * np.median(variances[is_wall, 0]) ** 0.5:.1f} ({is_wall.sum()})"


def placed_by_kiss(source, sweeps, folder):
    """KISS-ICP gets the correction of elevation that the unit is known to need, as its own KITTI reader gives it."""
    beams = BeamModel.of(Beams(), open_recording(source.settings.input, Notes()).rig.elevation_correction)
    rows = [np.column_stack([beams.corrected(sweep).points, sweep.times]) for sweep in sweeps]
    np.savez(folder / "scans.npz", rows=np.concatenate(rows), ends=np.cumsum([len(each) for each in rows]))
    script = ROOT / "benchmarks/kiss_on_arrays.py"
    subprocess.run([peers_python(), script, folder / "scans.npz", folder / "poses.npy"], check=True)
    stamps = np.array([sweep.stamp for sweep in sweeps])
    poses = source.trajectory.at(stamps[:1]) @ np.load(folder / "poses.npy")  # so that its z is up too
    return Placement(stamps, ContinuousTrajectory.through([Trajectory(stamps, poses)]), beams)


def walls_of(source, folder):
    def quiet(*_):
        pass

    sweeps = list(source.sweeps())
    refined = refine(sweeps, source.trajectory, source.beams, folder)
    placement = Placement(source.stamps, refined.trajectory, refined.beams)
    return {
        "KISS-ICP's poses, raw": wall_thickness(raw_blocks(sweeps, placed_by_kiss(source, sweeps, folder), quiet)),
        "--raw": wall_thickness(raw_blocks(sweeps, placement, quiet)),
        "default": wall_thickness(fused_blocks(sweeps, placement, TILING.resolution, folder, quiet)),
    }


def real():
    rows = []
    for name, path in {"KITTI 0013": KITTI, "Hilti": DATA / "hilti/scans"}.items():
        with scratch() as folder:
            run(path, folder / "result")
            rows.append({"recording": name} | walls_of(open_source(folder / "result"), folder))
    table("Real walls: median sigma in mm (patches)", rows)


def speed_of(source, output):
    millions = sum(len(sweep.points) for sweep in source.sweeps()) / 1e6
    costs = export(source, output, refine=False)
    return {"million points": round(millions)} | costs | {"million a second": millions / costs["wall s"]}


def speed():
    rows = []
    for name in ("corridor", "campus", "town"):
        with mapped(name, 1) as (_, source, work):
            rows.append({"course": name} | speed_of(source, work / "map.ply"))
    table("Without refinement, to PLY", rows)


class Repeated(DenseSource):
    """Drives a course several times, each 500 m east of the last."""

    @classmethod
    def of(cls, source, times):
        period = source.trajectory.stamps[-1] - source.trajectory.stamps[0] + SECOND
        laps = np.arange(times)[:, None]
        poses = np.tile(source.trajectory.poses, (times, 1, 1, 1))
        poses[:, :, 0, 3] += 500 * laps
        trajectory = ContinuousTrajectory((source.trajectory.stamps + period * laps).ravel(), poses.reshape(-1, 4, 4))
        repeated = cls(*source._replace(stamps=(source.stamps + period * laps).ravel(), trajectory=trajectory))
        repeated.once, repeated.delays = source, period * laps.ravel()
        return repeated

    def sweeps(self):
        return (each._replace(stamp=each.stamp + int(delay)) for delay in self.delays for each in self.once.sweeps())


def length():
    with mapped("campus", 1) as (_, source, work):
        rows = [{"times": n} | export(Repeated.of(source, n), work / "map.ply", refine=False) for n in (1, 10)]
    table("Campus, repeated over new ground, without refinement", rows)


if __name__ == "__main__":
    run_parts(__doc__, courses, traffic, real, speed, length)
