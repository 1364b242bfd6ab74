"""Works out the pose of every scan, from keyframes and from the stretches that pruning has left."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import blend, from_rows, invert_each
from loopline_shared.geometry.trajectory import Trajectory
from loopline_shared.messages import History, Keyframe, RetiredScans
from loopline_shared.messages.editions import NO_ANCHOR
from loopline_shared.store.keyframe_log import KeyframeGone, KeyframeLog, all_present
from loopline_shared.store.thresholds import REDIS

EARLIEST, LATEST = -(2**63), 2**63 - 1  # stamps

PosesOf = Callable[[Array], Array]  # gives the map_from_lidar (M, 4, 4) of nodes (M,)


class TooManyPoses(Exception):
    """Reports a selection of more poses than the caller allows."""


class ScanSource(Protocol):
    """Gives the records that hold scans' poses."""

    def headers(self, nodes: Sequence[int]) -> list[Keyframe | None]: ...
    def retired_scans(self, ids: Sequence[int]) -> list[RetiredScans | None]: ...


class Span(NamedTuple):
    """Selects every `step`-th of the scans from the stamp `start` to the stamp `end`, both inclusive."""

    start: int = EARLIEST
    end: int = LATEST
    step: int = 1


_WHOLE = Span()


class ScanPoses:
    """Copies what a trajectory needs from a log, so that the slow part, `read`, needs no lock on it."""

    def __init__(self, log: KeyframeLog, nodes: Array, poses_of: PosesOf | None, span: Span = _WHOLE) -> None:
        """`nodes` (N,) lists each run's in order. Without `poses_of`, the poses are odometry's."""
        self._span = span
        self._poses_of = poses_of
        self._origins: dict[int, Array | None] = {}  # map_from_origin (4, 4), by stretch
        self._nodes = nodes = nodes[_overlaps(log.column("first_stamp", nodes), log.column("stamp", nodes), span)]
        self._first_stamps, self._stamps, self._counts = (
            log.column(name, nodes) for name in ("first_stamp", "stamp", "scans")
        )
        self._corrections = None  # map_from_odom (N, 4, 4) at each keyframe's predecessor, and at the keyframe
        if poses_of:
            self._corrections = [
                poses_of(each) @ invert_each(log.column("odom_from_lidar", each))
                for each in (_predecessors(log, nodes), nodes)
            ]

    def with_history(self, history: History, run_ids: Sequence[str]) -> "ScanPoses":
        """Adds these runs' stretches of pruned keyframes."""
        is_wanted = np.isin(history.run_ids, run_ids) & _overlaps(history.first_stamps, history.last_stamps, self._span)
        origins = origins_of(history, self._poses_of)[is_wanted] if self._poses_of else [None] * is_wanted.sum()
        self._origins = dict(zip(history.ids[is_wanted].tolist(), origins, strict=True))
        return self

    def read(self, source: ScanSource, most: float = np.inf) -> Trajectory:
        """Returns the poses in time order. It reads only the keyframes that have a selected scan."""
        retired = self._read_retired(source)
        owners = np.repeat(np.arange(len(self._nodes)), self._counts)
        places = np.arange(len(owners)) - (np.cumsum(self._counts) - self._counts)[owners]
        stamps = np.append(self._approximate_stamps(source, owners, places), retired.stamps)
        chosen = np.argsort(stamps, kind="stable")
        chosen = chosen[_overlaps(stamps[chosen], stamps[chosen], self._span)][:: self._span.step]
        if len(chosen) > most:
            raise TooManyPoses
        own, others = np.sort(chosen[chosen < len(owners)]), chosen[chosen >= len(owners)] - len(owners)
        kept = self._read_kept(source, owners[own], places[own])
        stamps = np.append(kept.stamps, retired.stamps[others])
        order = np.argsort(stamps, kind="stable")
        return Trajectory(stamps[order], np.concatenate([kept.poses, retired.poses[others]])[order])

    def _approximate_stamps(self, source: ScanSource, owners: Array, places: Array) -> Array:
        """Returns stamps (S,) that are good enough to order the scans, and exact where the span cuts a keyframe."""
        periods = (self._stamps - self._first_stamps) // np.maximum(self._counts - 1, 1)
        stamps = self._first_stamps[owners] + periods[owners] * places
        cut = np.flatnonzero((self._first_stamps < self._span.start) | (self._stamps > self._span.end))
        for owner, keyframe in zip(cut, self._keyframes(source, cut), strict=True):
            stamps[owners == owner] = keyframe.scan_stamps
        return stamps

    def _read_kept(self, source: ScanSource, owners: Array, places: Array) -> Trajectory:
        """Returns the scans at `places` (S,) within the keyframes `owners` (S,), which rise."""
        stamps, poses = np.zeros(len(owners), np.int64), np.zeros((len(owners), 4, 4))
        needed, starts, counts = np.unique(owners, return_index=True, return_counts=True)
        for first in range(0, len(needed), REDIS.keyframes_per_page):
            page = slice(first, first + REDIS.keyframes_per_page)
            keyframes = self._keyframes(source, needed[page])
            for keyframe, start, count in zip(keyframes, starts[page], counts[page], strict=True):
                own = slice(start, start + count)
                stamps[own], poses[own] = keyframe.scan_stamps[places[own]], keyframe.scan_poses[places[own]]
        if self._corrections:  # blended over a keyframe's scans, so that there are no steps
            before, after = (each[owners] @ poses for each in self._corrections)
            poses = blend(before, after, (places + 1) / self._counts[owners])
        return Trajectory(stamps, poses)

    def _read_retired(self, source: ScanSource) -> Trajectory:
        stamps, poses = [np.zeros(0, np.int64)], [np.zeros((0, 4, 4))]
        for origin, stretch in zip(self._origins.values(), source.retired_scans(list(self._origins)), strict=True):
            if stretch is None:
                raise KeyframeGone("a stretch of the trajectory has just expired")
            rows = stretch.odometry if origin is None else stretch.optimised
            stamps.append(stretch.stamps[: len(rows)])
            poses.append((stretch.odom_from_origin if origin is None else origin) @ from_rows(rows))
        return Trajectory(np.concatenate(stamps), np.concatenate(poses))

    def _keyframes(self, source: ScanSource, owners: Array) -> list[Keyframe]:
        nodes = self._nodes[owners].tolist()
        return all_present(nodes, source.headers(nodes))


def origins_of(history: History, poses_of: PosesOf) -> Array:
    """Returns the map_from_origin (P, 4, 4) of every stretch."""
    origins, is_anchored = history.anchor_from_origin.copy(), history.anchors != NO_ANCHOR
    origins[is_anchored] = poses_of(history.anchors[is_anchored]) @ origins[is_anchored]
    return origins


def _overlaps(first_stamps: Array, last_stamps: Array, span: Span) -> Array:
    return (last_stamps >= span.start) & (first_stamps <= span.end)


def _predecessors(log: KeyframeLog, nodes: Array) -> Array:
    """Returns the keyframe (N,) that its run made just before each of `nodes`, or the node itself if that is gone."""
    order = np.argsort(log.column("run"), kind="stable")
    runs, indices = log.column("run")[order], log.column("index")[order]
    follows = np.flatnonzero((np.diff(runs) == 0) & (np.diff(indices) == 1))
    before = log.nodes.copy()
    before[order[follows + 1]] = log.nodes[order[follows]]
    return before[log.slots(nodes)]
