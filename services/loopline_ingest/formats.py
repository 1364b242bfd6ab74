"""Detects the format of a recording from its path, and opens it."""

import shlex
from pathlib import Path

from loopline_ingest.folders import scan_folder, wheel_table
from loopline_ingest.folders.datasets import kitti, mulran, nclt
from loopline_ingest.folders.files import beside
from loopline_ingest.interpretation.converter import interpret
from loopline_ingest.packets.network import capture
from loopline_ingest.recorded import open_recorded
from loopline_ingest.recording import Feed, Notes, Recording
from loopline_ingest.ros.containers.reader import Bag, bag_files
from loopline_shared.config.settings import InputSettings
from loopline_shared.errors import InputError
from loopline_shared.store.recorded_input import recorded_files

_KNOWN = (
    "ROS 1 and ROS 2 bags, pcap files, KITTI, MulRan and NCLT, and folders of PCD, PLY, LAS, CSV or KITTI bin scans"
)


def open_recording(settings: InputSettings, notes: Notes) -> Recording:
    """Opens `settings.path`. Raises InputError with the cause if it cannot be used."""
    if settings.path is None:
        raise InputError("no input is given: set input.path")
    path = Path(settings.path).expanduser()
    try:
        if path.exists() and (files := recorded_files(path)):
            return open_recorded(files, settings, notes)
        feed = _open(path, settings, notes)
        if settings.wheel_csv and settings.use_wheels:
            feed = wheel_table.with_wheel_table(feed, Path(settings.wheel_csv).expanduser(), settings, notes)
        return interpret(feed, settings, notes)
    except OSError as error:
        raise InputError(f"cannot read {error.filename or path}: {error.strerror or error}") from None


def _open(path: Path, settings: InputSettings, notes: Notes) -> Feed:
    if not path.exists():
        raise InputError(f"{path} does not exist")
    if not (any(path.iterdir()) if path.is_dir() else path.stat().st_size):
        raise InputError(f"{path} is empty")
    for layout in (kitti, mulran, nclt):
        if path.is_dir() and (feed := layout.open_if_present(path, settings, notes)):
            return feed
    if files := bag_files(path):
        from loopline_ingest.ros.bag import open_bag  # the ROS types are slow to import

        return open_bag(Bag(files, notes), files[0], settings, notes)
    if capture.is_capture(path):
        return capture.open_capture(path, settings, notes)
    if files := scan_folder.scan_files(path, notes):
        feed = scan_folder.open_scans(files, settings, notes)
        table = beside(files[0].parent, *wheel_table.NAMES) if settings.use_wheels and not settings.wheel_csv else None
        return wheel_table.with_wheel_table(feed, table, settings, notes) if table else feed
    if path.suffix.lower() == ".osf":
        command = shlex.join(["ouster-cli", "source", str(path), "save", f"{path.stem}.pcap"])
        raise InputError(
            f"{path} is an Ouster OSF file, which Loopline does not read; "
            f"install ouster-sdk in an environment of its own, and convert it with: {command}"
        )
    raise InputError(f"{path} is not a recording that Loopline knows. It reads {_KNOWN}.{_hint(path)}")


def _hint(path: Path) -> str:
    """Suggests a recording in or beside `path` that the user may have meant."""
    marks = ("velodyne_points", "velodyne", "metadata.yaml", "0*.pcd", "0*.frames")
    inside = [found.parent for depth in ("*/", "*/*/") for mark in marks for found in path.glob(depth + mark)]
    inside += [*path.glob("*.pcap*"), *path.glob("*.osf")]
    if path.suffix.lower() == ".json":  # an Ouster's metadata lies beside its capture
        inside += [each for each in path.parent.glob("*.pcap*") if each.stem.startswith(path.stem.removesuffix("_0"))]
    return f" Did you mean {min(inside)}?" if inside else ""
