"""Keeps the spool of a live input within its cap, by giving up what is worth least."""

import logging
from collections import Counter, deque

import numpy as np

from loopline_odometry.uplink.spool import Spool, Spooled, to_file
from loopline_shared.geometry.se3 import adjoint, invert
from loopline_shared.messages import EndOfRun, Keyframe

log = logging.getLogger("spool")

_WARNINGS = {
    "shed_clouds": "keyframes now go without their clouds",
    "merged_keyframes": "neighbouring keyframes are now merged",
    "shed_poses": "the poses of some scans are now lost",
}


class Shedder:
    """Sheds clouds, newest first; then merges keyframes in pairs, oldest first; and only then drops whole ones.

    It never touches the end of a run, a recording's records, or those that the server may already have.
    """

    def __init__(self, spool: Spool) -> None:
        self.losses: Counter[str] = Counter()
        self._spool = spool
        self._with_clouds = deque(spool.live_keyframes())  # numbers; those of an earlier start may have none
        self._to_merge: deque[int] = deque()  # what is left of one pass through the spool

    def append(self, record: Spooled) -> None:
        """Spools a record of live input. Only ends of runs can pass the cap, once nothing else is left to shed."""
        if isinstance(record, Keyframe) and (self._spool.is_memory_full or not self._spool.has_room_for(record)):
            self._count("shed_clouds", record.cloud is not None)
            record = record.without_cloud()
        while not self._spool.has_room_for(record):
            if self._shed_a_cloud() or self._merge_a_pair() or self._drop_a_keyframe():
                continue
            if isinstance(record, EndOfRun):
                break
            return self._count("shed_poses", len(record.scan_stamps))
        number = self._spool.append(record, is_live=True)
        if isinstance(record, Keyframe) and record.cloud:
            self._with_clouds.append(number)
        while len(self._with_clouds) > len(self._spool):  # the oldest have been delivered
            self._with_clouds.popleft()
        return None

    def _shed_a_cloud(self) -> bool:
        while self._with_clouds:
            number = self._with_clouds.pop()
            if (keyframe := self._sheddable(number)) and keyframe.cloud:
                self._spool.replace(number, keyframe.without_cloud())
                self._count("shed_clouds", 1)
                return True
        return False

    def _merge_a_pair(self) -> bool:
        """Each pass halves the keyframes, so that the whole way stays covered, ever more coarsely."""
        if self._merge_next_pair():
            return True
        self._to_merge = deque(self._spool.live_keyframes())
        return self._merge_next_pair()

    def _merge_next_pair(self) -> bool:
        while len(self._to_merge) > 1:
            number = self._to_merge.popleft()
            earlier, later = self._sheddable(number), self._sheddable(self._to_merge[0])
            # A run's first keyframe stays, since it is the run's origin.
            if earlier and later and earlier.run_id == later.run_id and earlier.index > 0:
                whole = merged(earlier, later)
                kept = thinned(whole, self._spool.block)
                # In this order, a power cut leaves the later one as a repeat, which the server ignores.
                self._spool.replace(number, kept)
                self._spool.remove(self._to_merge.popleft())
                self._count("merged_keyframes", 1)
                self._count("shed_poses", len(whole.scan_stamps) - len(kept.scan_stamps))
                return True
        return False

    def _drop_a_keyframe(self) -> bool:
        for number in self._spool.live_keyframes():
            if keyframe := self._sheddable(number):
                self._spool.remove(number)
                self._count("shed_poses", len(keyframe.scan_stamps))
                return True
        return False

    def _sheddable(self, number: int) -> Keyframe | None:
        record = self._spool.read(number) if self._spool.may_shed(number) else None
        return record if isinstance(record, Keyframe) else None

    def _count(self, loss: str, count: int) -> None:
        if count and not self.losses[loss]:
            log.warning("the spool is full: %s", _WARNINGS[loss])
        self.losses[loss] += count


def merged(earlier: Keyframe, later: Keyframe) -> Keyframe:
    """Gives the later of two consecutive keyframes as if the earlier had never been made."""
    to_later = adjoint(invert(later.odom_from_lidar) @ earlier.odom_from_lidar)
    return later.model_copy(
        update={
            "motion_covariance": to_later @ earlier.motion_covariance @ to_later.T + later.motion_covariance,
            "cpu_seconds": earlier.cpu_seconds + later.cpu_seconds,
            "degenerate_scans": earlier.degenerate_scans + later.degenerate_scans,
            "coasting_scans": earlier.coasting_scans + later.coasting_scans,
            "fixes": earlier.fixes + later.fixes,
            "scan_stamps": np.concatenate([earlier.scan_stamps, later.scan_stamps]),
            "scan_poses": np.concatenate([earlier.scan_poses, later.scan_poses]),
        }
    )


def thinned(keyframe: Keyframe, size: int) -> Keyframe:
    """Leaves out every second scan until the keyframe's file has at most `size` bytes.

    The server places a fix between the scans around it. So only the newest fix stays, with those two scans.
    """
    while len(to_file(keyframe)) > size:
        fixes, count = keyframe.fixes[-1:], len(keyframe.scan_stamps)
        after_fix = keyframe.scan_stamps.searchsorted([fix.stamp for fix in fixes])
        kept = np.unique(np.r_[count - 1 : -1 : -2, after_fix, after_fix - 1].clip(0, count - 1))
        if len(kept) == count and len(fixes) == len(keyframe.fixes):
            break
        update = {"scan_stamps": keyframe.scan_stamps[kept], "scan_poses": keyframe.scan_poses[kept], "fixes": fixes}
        keyframe = keyframe.model_copy(update=update)
    return keyframe
