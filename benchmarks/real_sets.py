"""The real recordings that are long enough to track, as scans."""

import logging

from harness import DATA, KITTI, course
from support.bags import Read
from support.slam import Recorded

from loopline_shared.messages import Rig, Scan

SOURCES = {
    "kitti": KITTI,
    "kitti00": DATA / "kitti00/scans",
    "motorway": DATA / "motorway/scans",
    "hilti": DATA / "hilti/scans",
    "livox_slices": DATA / "livox_slices/scans",
    "nclt": DATA / "nclt/scans",
}
_RAW = ("hilti",)  # of those without point times


def read_scans(name: str) -> tuple[Rig, list[Scan]]:
    logging.disable(logging.WARNING)
    read = Read(SOURCES[name], use_imu=False)
    return read.recording.rig, [_with_settled_times(scan, is_raw=name in _RAW) for scan in read.scans]


def read_reference(name: str) -> Recorded:
    if name == "kitti":
        with course("kitti") as folder:
            return Recorded.read(folder / "truth.tum")
    return Recorded.read(DATA / name / ("reference.tum" if name == "nclt" else "truth.tum"))


def _with_settled_times(scan: Scan, *, is_raw: bool) -> Scan:
    """So that a peer, which cannot tell raw scans from deskewed ones, gets the same."""
    if is_raw or scan.stamp_if_deskewed is None:
        return scan.model_copy(update={"stamp_if_deskewed": None})
    return Scan(stamp=scan.stamp_if_deskewed, points=scan.points, intensity=scan.intensity)
