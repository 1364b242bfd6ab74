"""A folder with one file for each scan, and perhaps times, an IMU and GNSS beside them."""

import heapq
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

from loopline_ingest.folders import sensor_tables
from loopline_ingest.folders.files import beside, files_in, read_times, times_in_names
from loopline_ingest.folders.point_files import READERS, read_points
from loopline_ingest.recording import LIDAR, Arrival, Feed, Notes, RawCloud
from loopline_shared.arrays import Array
from loopline_shared.clock import format_seconds, to_nanoseconds
from loopline_shared.settings import InputSettings


def scan_files(path: Path, notes: Notes) -> list[Path]:
    """Of the commonest kind."""
    if not path.is_dir():
        return [path] if path.suffix.lower() in READERS else []
    kinds = sorted((files_in(path, suffix) for suffix in READERS), key=len, reverse=True)
    if kinds[1]:
        others = ", ".join(files[0].suffix for files in kinds[1:] if files)
        notes.warn(f"{path} holds several kinds of cloud; using the {kinds[0][0].suffix} files, and not {others}")
    # A map or a preview that lies among numbered scans is not one of them.
    numbered = [file for file in kinds[0] if any(letter.isdigit() for letter in file.stem)]
    if 1 < len(numbered) < len(kinds[0]):
        notes.warn(
            f"{min(set(kinds[0]) - set(numbered)).name} has no number, unlike the scans; such files are left out"
        )
    return numbered if len(numbered) > 1 else kinds[0]


def open_scans(files: Sequence[Path], settings: InputSettings, notes: Notes) -> Feed:
    notes.chose(LIDAR, f"{len(files)} {files[0].suffix} files, {files[0].name} to {files[-1].name}")
    folder, has_times = files[0].parent, True
    is_single = Path(settings.path or "").expanduser() == files[0]
    if not is_single and (times := beside(folder, "times.txt", "timestamps.txt")):
        stamps = read_times(times, len(files))
        notes.chose("scan times", times.name)
    elif named := times_in_names(files):
        stamps = named
        notes.chose("scan times", "the files' names")
    else:
        stamps, has_times = [to_nanoseconds(index / settings.scan_rate) for index in range(len(files))], False
        if len(files) > 1:
            notes.warn(
                "no times.txt, and the names are not times; "
                f"scans are taken to be {settings.scan_rate:g} Hz (input.scan_rate)"
            )
    imu, gnss = sensor_tables.read_beside(folder, settings, notes)
    for arrivals in filter(None, (imu, gnss)):
        if has_times and (arrivals[0].time > stamps[-1] or arrivals[-1].time < stamps[0]):
            notes.warn(
                f"the {arrivals[0].sensor} times start at {format_seconds(arrivals[0].time)} and miss the scans', "
                "which "
                f"start at {format_seconds(stamps[0])}; put them on one clock, or for an IMU set input.imu_clock_offset"
            )
    arrivals_in_order = merged(read_clouds(files, stamps, notes), imu, gnss)
    return Feed(arrivals_in_order, len(files), bool(imu), mount_source="a folder of scans", has_real_stamps=has_times)


def read_clouds(
    files: Sequence[Path], stamps: Sequence[int], notes: Notes, read: Callable[[Path], Array] = read_points
) -> Iterator[Arrival]:
    for path, stamp in zip(files, stamps, strict=True):
        try:
            yield Arrival(stamp, LIDAR, RawCloud(stamp, read(path)))
        except (ValueError, OSError) as error:
            notes.skip("unreadable scans", f"{path.name}: {error}")


def merged(*streams: Iterable[Arrival]) -> Iterator[Arrival]:
    return heapq.merge(*streams, key=lambda arrival: arrival.time)
