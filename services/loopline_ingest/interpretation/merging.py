"""Merges the scans of several LiDARs, by the time of each point, into scans in the main LiDAR's frame."""

from collections import deque
from collections.abc import Iterator

import numpy as np

from loopline_ingest.interpretation.thresholds import CLOUDS, MERGING
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import transform
from loopline_shared.geometry.time import to_seconds
from loopline_shared.messages import Scan


class LidarMerger:
    """Adds to each scan of the main LiDAR the points that the other LiDARs measured during it."""

    def __init__(self, lidars: dict[str, Array | None]) -> None:
        """`lidars` gives each one's (4, 4) main_from_lidar in metres, and None for the main LiDAR."""
        self._poses = {name: pose for name, pose in lidars.items() if pose is not None}
        self._others: dict[str, deque[Scan]] = {name: deque(maxlen=MERGING.kept_scans) for name in self._poses}
        self._waiting: deque[Scan] = deque()
        self._previous: int | None = None

    def add(self, lidar: str, scan: Scan) -> Iterator[Scan]:
        self._others.get(lidar, self._waiting).append(scan)
        while self._waiting:
            is_covered = all(scans and scans[-1].stamp >= self._waiting[0].stamp for scans in self._others.values())
            if not is_covered and len(self._waiting) <= MERGING.max_waiting_scans:
                return
            yield self._merged(self._waiting.popleft())

    def flush(self) -> Iterator[Scan]:
        while self._waiting:
            yield self._merged(self._waiting.popleft())

    def _merged(self, scan: Scan) -> Scan:
        if not self._others:
            return scan
        if self._previous is None:
            span = CLOUDS.default_period
        else:
            span = min(to_seconds(scan.stamp - self._previous), MERGING.max_sweep)
        self._previous = scan.stamp
        parts = [columns(scan)]
        for name, scans in self._others.items():
            for other in (other for other in scans if to_seconds(scan.stamp - other.stamp) < span):
                points, intensity, offsets = columns(other)
                offsets = offsets + np.float32(to_seconds(other.stamp - scan.stamp))
                kept = (
                    (offsets > -span) & (offsets <= 0) & (np.einsum("ij,ij->i", points, points) > MERGING.min_range**2)
                )
                parts.append(
                    (transform(self._poses[name].astype(np.float32), points[kept]), intensity[kept], offsets[kept])
                )
        points, intensity, offsets = (np.concatenate(column) for column in zip(*parts, strict=True))
        return Scan(stamp=scan.stamp, points=points, intensity=intensity, offsets=offsets)


def columns(scan: Scan) -> tuple[Array, Array, Array]:
    """Returns the scan's (N, 3) points, (N,) intensities and (N,) time offsets, with zeros for what it lacks."""
    zeros = np.zeros(len(scan.points), np.float32)
    return (
        scan.points,
        zeros if scan.intensity is None else scan.intensity,
        zeros if scan.offsets is None else scan.offsets,
    )
