"""Reads a folder with one file for each scan, and any times, IMU table and GNSS table beside them."""

import heapq
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from loopline_ingest.folders import sensor_tables
from loopline_ingest.folders.files import beside, files_in, read_times_of, times_in_names
from loopline_ingest.folders.point_clock import find_clock
from loopline_ingest.folders.point_files import READERS, read_points
from loopline_ingest.folders.tables.points import describe_csv_points, is_scan_name, read_csv_points
from loopline_ingest.folders.tables.times import TimeSpan
from loopline_ingest.folders.viewpoints import are_in_viewpoint_frame, read_from_viewpoint
from loopline_ingest.recording import LIDAR, Arrival, Feed, Notes, RawCloud
from loopline_shared.arrays import Array
from loopline_shared.config.settings import InputSettings
from loopline_shared.geometry.time import to_nanoseconds


def scan_files(path: Path, notes: Notes) -> list[Path]:
    """Returns the scan files at `path` in natural order. Of several kinds, it takes the commonest."""
    if not path.is_dir():
        suffix = path.suffix.lower()
        return [path] if suffix in READERS or (suffix == ".csv" and is_scan_name(path)) else []
    kinds = sorted((files_in(path, suffix) for suffix in READERS), key=len, reverse=True)
    # Beside other scans, CSV files are labels or logs.
    if not any(map(_is_numbered, kinds[0])):
        tables = _csv_scans(path)
        if len(tables) > len(kinds[0]):
            return tables
    if kinds[1]:
        others = ", ".join(files[0].suffix for files in kinds[1:] if files)
        notes.warn(f"{path} holds several kinds of cloud; using the {kinds[0][0].suffix} files, and not {others}")
    # A map or a preview that lies among numbered scans is not one of them.
    numbered = [file for file in kinds[0] if _is_numbered(file)]
    if 1 < len(numbered) < len(kinds[0]):
        notes.warn(
            f"{min(set(kinds[0]) - set(numbered)).name} has no number, unlike the scans; such files are left out"
        )
    return numbered if len(numbered) > 1 else kinds[0]


def _csv_scans(folder: Path) -> list[Path]:
    return [file for file in files_in(folder, ".csv") if is_scan_name(file) and _is_numbered(file)]


def _is_numbered(file: Path) -> bool:
    return any(letter.isdigit() for letter in file.stem)


def open_scans(files: Sequence[Path], settings: InputSettings, notes: Notes) -> Feed:
    tables = {
        Path(each).expanduser().resolve() for each in (settings.imu_csv, settings.gnss_csv, settings.wheel_csv) if each
    }
    files = [file for file in files if not tables or file.resolve() not in tables] or files
    notes.chose(LIDAR, f"{len(files)} {files[0].suffix} files, {files[0].name} to {files[-1].name}")
    in_fixed_frame = are_in_viewpoint_frame(files, notes)
    read = read_from_viewpoint if in_fixed_frame else _reader_for(files[0], notes)
    stated = _stated_times(files, settings, notes)
    stamps = stated or [to_nanoseconds(index / settings.scan_rate) for index in range(len(files))]
    clouds = read_clouds(files, stamps, notes, read)
    span = TimeSpan(stamps[0], stamps[-1])
    if not stated and (clock := find_clock(files, read, settings)):
        clouds, span = clock.stamped(clouds), clock.span
        notes.chose("scan times", f"the points' own, in field {clock.field!r}")
    elif not stated and len(files) > 1:
        notes.warn(
            "no times.txt, and the names are not times; "
            f"scans are taken to be {settings.scan_rate:g} Hz (input.scan_rate)"
        )
    imu, gnss = sensor_tables.read_beside(files[0].parent, span, settings, notes)
    return Feed(
        merged(clouds, imu, gnss),
        len(files),
        bool(imu),
        extrinsics_source="a folder of scans",
        has_real_stamps=bool(stated),
        was_in_fixed_frame=in_fixed_frame,
    )


def _reader_for(file: Path, notes: Notes) -> Callable[[Path], Array]:
    if file.suffix.lower() != ".csv":
        return read_points
    with suppress(ValueError):  # counted when it is read for conversion
        notes.chose("scan columns", describe_csv_points(file), "the header")
    return read_csv_points


def _stated_times(files: Sequence[Path], settings: InputSettings, notes: Notes) -> list[int] | None:
    """Returns the stamps from a file of times or from the file names, or None if neither gives them."""
    is_single = Path(settings.path or "").expanduser() == files[0]
    if not is_single and (times := beside(files[0].parent, "times.txt", "timestamps.txt")):
        notes.chose("scan times", times.name)
        return read_times_of(times, files, notes)
    if named := times_in_names(files):
        notes.chose("scan times", "the files' names")
    return named


def read_clouds(
    files: Sequence[Path], stamps: Sequence[int], notes: Notes, read: Callable[[Path], Array] = read_points
) -> Iterator[Arrival]:
    """Reads the files lazily. Unreadable ones are skipped and counted."""
    for path, stamp in zip(files, stamps, strict=True):
        try:
            yield Arrival(stamp, LIDAR, RawCloud(stamp, read(path)))
        except (ValueError, OSError) as error:
            notes.skip("unreadable scans", f"{path.name}: {error}")


def merged(*streams: Iterable[Arrival]) -> Iterator[Arrival]:
    return heapq.merge(*streams, key=lambda arrival: arrival.time)
