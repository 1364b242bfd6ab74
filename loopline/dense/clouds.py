"""Makes the blocks of a dense map from sweeps: fused, or raw."""

from collections.abc import Callable, Generator, Iterable, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from loopline.dense.blocks import DenseBlock
from loopline.dense.fusion.binning import Way, bin_sweeps, in_batches
from loopline.dense.fusion.intensity import fit_gains
from loopline.dense.fusion.kernels.voxels import Gains
from loopline.dense.fusion.spill import Spill
from loopline.dense.fusion.thresholds import INTENSITY, TILING
from loopline.dense.fusion.tiles import TileFuser
from loopline.dense.trajectory import ContinuousTrajectory
from loopline.dense.workers import on_all_cores
from loopline_odometry.calibration.beam_model import BeamModel
from loopline_odometry.preprocessing.sweep import Sweep
from loopline_shared.arrays import Array
from loopline_shared.geometry.time import to_seconds

Blocks = Generator[DenseBlock, None, None]
Progress = Callable[[str, int, int], None]  # takes a stage's name, the work done, and all its work


class Placement(NamedTuple):
    """Holds all that puts a recording's points into the map frame."""

    stamps: Array  # (N,), nanoseconds, of the sweeps
    trajectory: ContinuousTrajectory
    beams: BeamModel


def fused_blocks(
    sweeps: Iterable[Sweep], placement: Placement, resolution: float, scratch: Path, progress: Progress
) -> Blocks:
    """Yields the clean map with voxels of `resolution` metres. The folder `scratch` holds all points meanwhile."""
    stamps, trajectory, beams = placement
    way = Way.along(trajectory, stamps)
    with Spill(scratch, max(TILING.cell, resolution)) as spill:
        done = 0
        work = partial(bin_sweeps, trajectory=trajectory, beams=beams, way=way, cell=spill.cell)
        for batch in on_all_cores(work, in_batches(sweeps)):
            spill.add(batch)
            progress("scans", done := done + batch.scans, len(stamps))
        fuser = TileFuser(spill, way, resolution)
        keys, gains, done, total = sorted(spill.sizes), _gains(fuser, spill.sizes), 0, len(spill.sizes)
        with closing(on_all_cores(partial(fuser.fuse, gains=gains), keys)) as tiles:  # before the spill closes
            for blocks in tiles:
                yield from blocks
                progress("tiles", done := done + 1, total)


def raw_blocks(sweeps: Iterable[Sweep], placement: Placement, progress: Progress) -> Blocks:
    """Yields every point with its time and its measured intensity, in the order of the scans."""

    def place(batch: Sequence[Sweep]) -> tuple[DenseBlock, int]:
        points = np.concatenate([placement.trajectory.place(placement.beams.corrected(each)).points for each in batch])
        times = np.concatenate([to_seconds(each.stamp) + each.times.astype(np.float64) for each in batch])
        return DenseBlock(points, np.concatenate([each.intensity for each in batch]), times=times), len(batch)

    done = 0
    for block, scans in on_all_cores(place, in_batches(sweeps)):
        yield block
        progress("scans", done := done + scans, len(placement.stamps))


def _gains(fuser: TileFuser, sizes: dict[int, int]) -> Gains:
    """Calibrates intensity on tiles that are spread over the map, each chosen in proportion to its points."""
    keys = sorted(sizes)
    shares = np.cumsum([sizes[key] for key in keys])
    samples, intensities, cells = [np.zeros((0, 4), np.int32)], [np.zeros(0)], 0
    marks = (np.arange(INTENSITY.tiles) + 0.5) / INTENSITY.tiles * shares[-1] if keys else []
    for own, intensity in on_all_cores(fuser.gain_samples, [keys[i] for i in np.unique(shares.searchsorted(marks))]):
        own[:, 0] += cells
        cells = own[:, 0].max(initial=cells) + 1
        samples.append(own)
        intensities.append(intensity)
    return fit_gains(np.concatenate(samples), np.concatenate(intensities))
