"""Tells from a path what kind of recording it is, and opens it."""

from pathlib import Path

from loopline_ingest.folders import kitti, scan_folder
from loopline_ingest.recording import Notes, Recording
from loopline_ingest.ros import bag, containers
from loopline_shared.errors import InputError
from loopline_shared.settings import InputSettings

_KNOWN = "a ROS 1 or ROS 2 bag, a KITTI raw drive or odometry sequence, or a folder of PCD files"


def open_recording(settings: InputSettings, notes: Notes) -> Recording:
    if settings.path is None:
        raise InputError("no input is given: set input.path")
    path = Path(settings.path).expanduser()
    try:
        return _open(path, settings, notes)
    except OSError as error:
        raise InputError(f"cannot read {error.filename or path}: {error.strerror or error}") from None


def _open(path: Path, settings: InputSettings, notes: Notes) -> Recording:
    if not path.exists():
        raise InputError(f"{path} does not exist")
    if not (any(path.iterdir()) if path.is_dir() else path.stat().st_size):
        raise InputError(f"{path} is empty")
    if (path / "velodyne_points").is_dir():
        return kitti.open_raw(path, settings, notes)
    if (path / "velodyne").is_dir():
        return kitti.open_odometry(path, settings, notes)
    if files := containers.bag_files(path):
        return bag.open_bag(files, settings, notes)
    if files := scan_folder.scan_files(path):
        return scan_folder.open_scans(files, settings, notes)
    raise InputError(f"{path} is not a recording that Loopline knows. It reads {_KNOWN}.{_hint(path)}")


def _hint(path: Path) -> str:
    marks = ("velodyne_points", "velodyne", "metadata.yaml", "0*.pcd")
    inside = [found.parent for depth in ("*/", "*/*/") for mark in marks for found in path.glob(depth + mark)]
    return f" Did you mean {min(inside)}?" if inside else ""
