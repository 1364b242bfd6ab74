"""A folder with one file for each scan."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path

import numpy as np

from loopline_ingest.clouds import CloudLayout, RawCloud
from loopline_ingest.folders.files import files_in, read_times
from loopline_ingest.folders.pcd import read_pcd
from loopline_ingest.recording import Notes, Recording
from loopline_shared.arrays import Array
from loopline_shared.clock import to_nanoseconds
from loopline_shared.errors import InputError
from loopline_shared.messages import Rig, Scan
from loopline_shared.settings import InputSettings

_XYZI = np.dtype([("x", "<f4"), ("y", "<f4"), ("z", "<f4"), ("intensity", "<f4")])


def read_kitti_bin(path: Path) -> Array:
    if path.stat().st_size % _XYZI.itemsize:
        raise ValueError("its size is not a whole number of 16-byte points")
    return np.fromfile(path, _XYZI)


_READERS: dict[str, Callable[[Path], Array]] = {".pcd": read_pcd, ".bin": read_kitti_bin}


def scan_files(path: Path) -> list[Path]:
    if path.is_dir():
        return files_in(path, ".pcd")
    return [path] if path.suffix.lower() == ".pcd" else []


def open_scans(files: Sequence[Path], settings: InputSettings, notes: Notes, times: Path | None = None) -> Recording:
    notes.chose("scans", f"{len(files)} {files[0].suffix} files, {files[0].name} to {files[-1].name}")
    times = times or files[0].parent / "times.txt"
    if has_times := times.is_file():
        stamps = read_times(times, len(files))
        notes.chose("scan times", times.name)
    else:
        stamps = [to_nanoseconds(index / settings.scan_rate) for index in range(len(files))]
    layout = find_layout(files, stamps, notes, stamps_are_real=has_times)
    if not has_times and not (layout.clock and layout.clock.origin == "absolute"):
        notes.warn(f"no times.txt: scans are taken to be {settings.scan_rate:g} Hz (set input.scan_rate)")
    return Recording(Rig(), len(files), False, (scan for _, scan in read_scans(files, stamps, layout, notes)))


def find_layout(files: Sequence[Path], stamps: Sequence[int], notes: Notes, *, stamps_are_real: bool) -> CloudLayout:
    causes: list[str] = []
    samples = [cloud for _, cloud in islice(_clouds(files, stamps, causes.append), 5)]
    if not samples:
        raise InputError(f"no scan in {files[0].parent} can be read: {causes[0]}")
    try:
        return CloudLayout(samples, notes, stamps_are_real=stamps_are_real)
    except ValueError as error:
        raise InputError(f"cannot use {files[0]}: {error}") from None


def read_scans(
    files: Sequence[Path], stamps: Sequence[int], layout: CloudLayout, notes: Notes
) -> Iterator[tuple[int, Scan]]:
    """Each readable scan, with its file's position."""
    for index, cloud in _clouds(files, stamps, lambda cause: notes.skip("unreadable scans", cause)):
        try:
            yield index, layout.to_scan(cloud)
        except ValueError as error:
            notes.skip("unreadable scans", f"{files[index].name}: {error}")


def _clouds(
    files: Iterable[Path], stamps: Sequence[int], report: Callable[[str], None]
) -> Iterator[tuple[int, RawCloud]]:
    for index, path in enumerate(files):
        try:
            if not path.stat().st_size:
                raise ValueError("the file is empty")
            yield index, RawCloud(stamps[index], _READERS[path.suffix.lower()](path))
        except (ValueError, OSError) as error:
            report(f"{path.name}: {error}")
