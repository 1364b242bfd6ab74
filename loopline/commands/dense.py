"""Writes a result's dense map, for `loopline export --dense` and `loopline run --dense`."""

import json
import signal
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import NamedTuple

from loopline.dense.clouds import Placement, Progress, fused_blocks, raw_blocks
from loopline.dense.formats import dense_format, write_dense
from loopline.dense.fusion.thresholds import TILING
from loopline.dense.reading.source import DenseSource, open_source
from loopline.dense.refinement.refine import Refinement, refine
from loopline.dense.workers import switching_often
from loopline.launch.console import console, progress_bars
from loopline.results.files import replacing
from loopline.results.folder import dense_files
from loopline_odometry.preprocessing.sweep import Sweep
from loopline_shared.errors import InputError
from loopline_shared.geometry.trajectory import Trajectory
from loopline_shared.text.trajectories import to_tum


class DenseOptions(NamedTuple):
    """Holds the choices of the command line."""

    form: str | None = None  # unless given, by the file's name
    resolution: float | None = None  # metres
    recording: Path | None = None  # in place of the one that the result remembers
    raw: bool = False
    refine: bool = True


def export_dense(result: Path, output: Path, options: DenseOptions, *, force: bool) -> None:
    """Writes the cloud. With refinement, the trajectory that placed it and its thickness go beside it."""
    form = dense_format(output, options.form)
    if options.raw and options.resolution is not None:
        raise InputError("--raw keeps every point, so it takes no --resolution")
    _check_target(output, force=force)
    source = open_source(result, options.recording)
    known = len(source.warnings)
    _warn(source.warnings)
    try:
        output.parent.mkdir(parents=True, exist_ok=True)
        with _interrupted_by_termination():
            write_dense_map(source, output, options._replace(form=form))
    except OSError as error:
        raise InputError(f"cannot write {output}: {error.strerror or error}") from None
    _warn(source.warnings[known:])


def write_dense_map(source: DenseSource, output: Path, options: DenseOptions) -> None:
    """Refines, fuses and writes. Temporary files go beside `output`, since the system's folder may be in memory."""
    with _progress() as progress, switching_often():
        refinement = _refine(source, output.parent, progress) if options.refine else None
        best = refinement or source
        placement = Placement(source.stamps, best.trajectory, best.beams)
        if options.raw:
            blocks = raw_blocks(source.sweeps(has_range_limits=False), placement, progress)
        else:
            resolution = options.resolution or TILING.resolution
            blocks = fused_blocks(source.sweeps(), placement, resolution, output.parent, progress)
        with closing(blocks):
            points = write_dense(output, dense_format(output, options.form), blocks, source.georeference)
    console.print(f"Wrote {output}: {points:,} points")
    _write_beside(output, placement, refinement)


def _warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        console.print(f"warning: {warning}", style="yellow")


def _check_target(output: Path, *, force: bool) -> None:
    if output.is_dir():
        raise InputError(f"{output} is a folder; the dense map needs a file's name")
    for path in dense_files(output):
        if path.exists() and not force:
            raise InputError(f"{path} exists already; choose another name, or add --force")


def _refine(source: DenseSource, scratch: Path, progress: Progress) -> Refinement:
    def counted(sweeps: Iterable[Sweep]) -> Iterator[Sweep]:
        for done, sweep in enumerate(sweeps, 1):
            progress("refining", done, len(source.stamps))
            yield sweep

    return refine(counted(source.sweeps()), source.trajectory, source.beams, scratch)


def _write_beside(output: Path, placement: Placement, refinement: Refinement | None) -> None:
    """Writes the refined trajectory and the thickness report, or removes those of an earlier export."""
    _, trajectory_path, report_path = dense_files(output)
    if refinement is None:
        trajectory_path.unlink(missing_ok=True)
        report_path.unlink(missing_ok=True)
        return
    thickness = refinement.thickness
    report = {
        "refined": refinement.is_kept,
        "unrefined_seconds": round(refinement.held_seconds, 1),
        "points": thickness.points,
        "before_mm": round(1e3 * thickness.before, 2),
        "after_mm": round(1e3 * thickness.after, 2),
        "area_size_m": thickness.area_size,
        "areas": [
            {"x": x, "y": y, "points": points, "before_mm": round(1e3 * before, 2), "after_mm": round(1e3 * after, 2)}
            for x, y, points, before, after in thickness.areas
        ],
    }
    poses = Trajectory(placement.stamps, placement.trajectory.at(placement.stamps))
    for path, text in ((trajectory_path, to_tum(poses)), (report_path, json.dumps(report, indent=1) + "\n")):
        with replacing(path) as partial:
            partial.write_text(text, encoding="utf-8")
        console.print(f"Wrote {path}")
    if refinement.is_kept:
        console.print(f"Refinement took surfaces from {report['before_mm']:.1f} to {report['after_mm']:.1f} mm thick.")
    else:
        console.print("Refinement made the surfaces no thinner, so the poses are the result's own.")


@contextmanager
def _progress() -> Iterator[Progress]:
    """Shows a bar for each stage, from when it begins."""
    with progress_bars() as bars:
        tasks = {}

        def show(stage: str, done: int, total: int) -> None:
            if stage not in tasks:
                tasks[stage] = bars.add_task(stage)
            bars.update(tasks[stage], completed=done, total=total)

        yield show


@contextmanager
def _interrupted_by_termination() -> Iterator[None]:
    """Makes SIGTERM and SIGHUP act as Ctrl-C does, so that the partial file is removed."""
    numbers = [number for number in (signal.SIGTERM, signal.SIGHUP) if signal.getsignal(number) == signal.SIG_DFL]
    for number in numbers:
        signal.signal(number, signal.default_int_handler)
    try:
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)
