"""The real recordings that are long enough to track, as scans."""

import logging

from harness import DATA, KITTI
from support.bags import Read

from loopline_shared.messages import Rig, Scan

SOURCES = {
    "kitti": KITTI,
    "kitti00": DATA / "kitti00/scans",
    "motorway": DATA / "motorway/scans",
    "hilti": DATA / "hilti/scans",
    "livox_slices": DATA / "livox_slices/scans",
    "nclt": DATA / "nclt/scans",
}


def read_scans(name: str) -> tuple[Rig, list[Scan]]:
    logging.disable(logging.WARNING)
    read = Read(SOURCES[name], use_imu=False)
    return read.recording.rig, read.scans
