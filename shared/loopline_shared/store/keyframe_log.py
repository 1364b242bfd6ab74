"""Keeps an index of a map's keyframes by node and by run, and reads the keyframes themselves on demand."""

import bisect
import math
import sys
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Protocol

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import adjoint, invert
from loopline_shared.limits import GROUND_REACH
from loopline_shared.messages import Edition, IndexBlock, Keyframe, RunRecord
from loopline_shared.messages.backend import BLOCK_NODES
from loopline_shared.store.cloud_cache import NodeCache
from loopline_shared.store.columns import NO_BLOCKS, GrowingArray, changed_blocks
from loopline_shared.store.thresholds import NODE_CACHE, REDIS

_INTEGERS = ("node", "run", "index", "first_stamp", "stamp", "scans", "up_epoch")
_SHAPES = {"travel": (), "reach": (), "odom_from_lidar": (4, 4), "summed_covariance": (21,), "corrected": (4, 4)}
_TRIANGLE = np.triu_indices(6)
_PLACE_IN_TRIANGLE = np.zeros((6, 6), int)  # of each entry of a symmetric matrix
_PLACE_IN_TRIANGLE[_TRIANGLE] = _PLACE_IN_TRIANGLE.T[_TRIANGLE] = np.arange(21)


class KeyframeGone(LookupError):
    """Reports a keyframe that the store no longer has. The reader is an edition behind, and should catch up."""


class LogSource(Protocol):
    """Gives the stored records that a log follows."""

    def edition_number(self) -> int: ...
    def edition(self) -> Edition | None: ...
    def index_blocks(self, numbers: Sequence[int]) -> list[IndexBlock]: ...
    def keyframes(self, first: int, count: int) -> list[Keyframe]: ...
    def headers(self, nodes: Sequence[int]) -> list[Keyframe | None]: ...


class KeyframeLog:
    """Holds the columns of an IndexBlock for every keyframe that remains. It is not thread-safe."""

    def __init__(
        self,
        keyframes: Iterable[Keyframe] = (),
        headers: Callable[[Sequence[int]], list[Keyframe | None]] | None = None,
    ) -> None:
        """With `headers`, which reads keyframes by node, only those used last stay in memory."""
        self.end = 0  # the next node
        self.edition: Edition | None = None
        self.records: dict[str, RunRecord] = {}  # of every run, in order of arrival
        self.runs: dict[str, list[int]] = {}  # the nodes of each run that has any left
        self._run_ids: list[str] = []  # what the column `run` counts in
        self._run_numbers: dict[str, int] = {}
        self._slots: dict[int, int] = {}  # each node's row
        self._columns = {name: GrowingArray(dtype=np.int64) for name in _INTEGERS}
        self._columns |= {name: GrowingArray(*shape) for name, shape in _SHAPES.items()}
        self._read = headers
        self._headers = NodeCache(self._fetch, NODE_CACHE.headers if headers else sys.maxsize)
        self.extend(keyframes)

    # Reading

    def __len__(self) -> int:
        return len(self._slots)

    def __contains__(self, node: int) -> bool:
        return node in self._slots

    def __getitem__(self, node: int) -> Keyframe:
        return self._headers.get([node])[0]

    def keyframes(self, nodes: Sequence[int]) -> list[Keyframe]:
        return self._headers.get(nodes)

    @property
    def nodes(self) -> Array:
        """Returns the nodes that remain, (N,), rising."""
        return self._columns["node"].values

    def slots(self, nodes: Array | Sequence[int]) -> Array:
        """Returns the row, (M,), that each of these remaining nodes has in every column."""
        return np.searchsorted(self.nodes, nodes)

    def column(self, name: str, nodes: Array | Sequence[int] | None = None) -> Array:
        """Returns a column of IndexBlock for these nodes, or all of it."""
        values = self._columns[name].values
        return values if nodes is None else values[self.slots(nodes)]

    def range_scales(self, nodes: Array | Sequence[int]) -> Array:
        """Returns the factor, (M,), by which each node's ranges exceed a ground vehicle's."""
        return self.column("reach", nodes) / GROUND_REACH

    def run_id(self, node: int) -> str:
        return self._run_ids[self._value("run", node)]

    def is_guest(self, node: int) -> bool:
        return self.records[self.run_id(node)].is_guest

    def index(self, node: int) -> int:
        return int(self._value("index", node))

    def stamp(self, node: int) -> int:
        return int(self._value("stamp", node))

    def up_epoch(self, node: int) -> int:
        return int(self._value("up_epoch", node))

    def travel(self, node: int) -> float:
        """Returns the metres from the start of the node's run."""
        return float(self._value("travel", node))

    def odom(self, node: int) -> Array:
        """Returns the node's odom_from_lidar (4, 4)."""
        return self._value("odom_from_lidar", node)

    def motion_covariance(self, a: int, b: int) -> Array:
        """Returns odometry's covariance (6, 6) from a node to a later one of its run, in the later one's frame."""
        upper = self._value("summed_covariance", b) - self._value("summed_covariance", a)
        to_b = adjoint(invert(self.odom(b)))
        return to_b @ upper[_PLACE_IN_TRIANGLE] @ to_b.T

    def run_of(self, node: int) -> list[int]:
        """Returns all the nodes that remain of this node's run."""
        return self.runs[self.run_id(node)]

    def rank(self, node: int) -> int:
        """Returns the node's place among those that remain of its run."""
        return bisect.bisect_left(self.run_of(node), node)

    def previous(self, node: int) -> int | None:
        """Returns the nearest earlier node that remains of this one's run."""
        rank = self.rank(node)
        return self.run_of(node)[rank - 1] if rank else None

    def neighbours(self, node: int, steps: Sequence[int]) -> list[int]:
        """Returns, of the keyframes that its run made so many `steps` after this one, those that remain."""
        rank, index, most = self.rank(node), self.index(node), max(map(abs, steps))
        near = {self.index(each) - index: each for each in self.run_of(node)[max(rank - most, 0) : rank + most + 1]}
        return [near[step] for step in steps if step in near]

    def abandoned_runs(self) -> set[str]:
        """Returns the runs whose robot has begun another since their last keyframe, as after a power cut."""
        newest = {record.robot: record.first_node for record in self.records.values()}
        return {run for run, record in self.records.items() if self.runs.get(run, [-1])[-1] < newest[record.robot]}

    # Changing

    def extend(self, keyframes: Iterable[Keyframe]) -> None:
        """Adds the next nodes."""
        for keyframe in keyframes:
            self._append(keyframe)

    def remove(self, nodes: Iterable[int]) -> None:
        self._set_columns(self._rows(~np.isin(self.nodes, list(nodes))))

    def follow(self, source: LogSource, up_to: int = sys.maxsize) -> None:
        """Catches up with the store's edition, and then with its keyframes below the node `up_to`."""
        while True:
            number = source.edition_number()
            if self.edition and number < self.edition.number:
                raise KeyframeGone(f"edition {self.edition.number} is no longer in the store, which was put back")
            if number != (self.edition.number if self.edition else 0):
                self.read_edition(source)
                continue
            count = min(up_to - self.end, REDIS.keyframes_per_page)
            page = source.keyframes(self.end, count) if count > 0 else []
            self.extend(page)
            if len(page) < REDIS.keyframes_per_page and (count <= 0 or source.edition_number() == number):
                return

    def read_edition(self, source: LogSource) -> None:
        """Makes the log that of the store's newest edition, without the keyframes that came after it."""
        while edition := source.edition():
            changed = changed_blocks(self.edition.blocks if self.edition else NO_BLOCKS, edition.blocks)
            blocks = source.index_blocks(changed)
            if source.edition_number() == edition.number:  # else the blocks may be a later edition's
                self._apply(edition, blocks)
                return

    def block(self, number: int) -> IndexBlock | None:
        """Returns the rows of one block, or None if none remain."""
        first, end = self.slots([number * BLOCK_NODES, (number + 1) * BLOCK_NODES])
        if first == end:
            return None
        rows = self._rows(slice(first, end))
        runs, rows["run"] = np.unique(rows["run"], return_inverse=True)
        return IndexBlock(number=number, run_ids=[self._run_ids[run] for run in runs], **rows)

    def _append(self, keyframe: Keyframe) -> None:
        node, pose = self.end, keyframe.odom_from_lidar
        nodes = self.runs.setdefault(keyframe.run_id, [])
        record = self.records.get(keyframe.run_id) or _first_record(node, keyframe)
        travel, summed = record.travel, np.zeros(21)
        if nodes:
            travel += math.dist(self.odom(nodes[-1])[:3, 3], pose[:3, 3])
            to_odom = adjoint(pose)
            summed = (to_odom @ keyframe.motion_covariance @ to_odom.T)[_TRIANGLE]
            summed += self._value("summed_covariance", nodes[-1])
        row: dict[str, Any] = {
            "node": node,
            "run": self._run_number(keyframe.run_id),
            "index": keyframe.index,
            "first_stamp": keyframe.scan_stamps[0],
            "stamp": keyframe.stamp,
            "scans": len(keyframe.scan_stamps),
            "up_epoch": keyframe.up_epoch,
            "travel": travel,
            "reach": keyframe.reach,
            "odom_from_lidar": pose,
            "summed_covariance": summed,
            "corrected": pose,
        }
        for name, value in row.items():
            self._columns[name].append(value)
        totals = {"keyframes": record.keyframes + 1, "travel": travel, "last_stamp": keyframe.stamp}
        self.records[keyframe.run_id] = record.model_copy(update=totals)
        self._slots[node] = len(self._slots)
        self._headers.put(node, keyframe)
        nodes.append(node)
        self.end += 1

    def _apply(self, edition: Edition, blocks: Sequence[IndexBlock]) -> None:
        unchanged = np.setdiff1d(edition.blocks[:, 0], [block.number for block in blocks])
        is_kept = np.isin(self.nodes // BLOCK_NODES, unchanged) & (self.nodes < edition.nodes)
        order = np.argsort(np.concatenate([self.nodes[is_kept], *(block.node for block in blocks)]))
        columns = {}
        for name, column in self._columns.items():
            parts = (self._runs_of(block) if name == "run" else getattr(block, name) for block in blocks)
            columns[name] = np.concatenate([column.values[is_kept], *parts])[order]
        self.edition, self.end = edition, edition.nodes
        self.records = {record.run_id: record for record in edition.runs}
        self._set_columns(columns)

    def _set_columns(self, columns: dict[str, Array]) -> None:
        for name, values in columns.items():
            self._columns[name].replace(values)
        self._slots = {node: slot for slot, node in enumerate(self.nodes.tolist())}
        order = np.argsort(columns["run"], kind="stable")
        numbers, starts = np.unique(columns["run"][order], return_index=True)
        parts = zip(numbers.tolist(), np.split(self.nodes[order], starts[1:]), strict=False)
        nodes = {self._run_ids[number]: part.tolist() for number, part in parts}
        self.runs = {run_id: nodes[run_id] for run_id in self.records if run_id in nodes}

    def _rows(self, chosen: Array | slice) -> dict[str, Array]:
        return {name: column.values[chosen] for name, column in self._columns.items()}

    def _value(self, name: str, node: int) -> Any:
        if node not in self._slots:
            raise KeyframeGone(f"keyframe {node} is no longer in the map")
        return self._columns[name].values[self._slots[node]]

    def _runs_of(self, block: IndexBlock) -> Array:
        return np.array([self._run_number(run_id) for run_id in block.run_ids])[block.run]

    def _run_number(self, run_id: str) -> int:
        if run_id not in self._run_numbers:
            self._run_numbers[run_id] = len(self._run_ids)
            self._run_ids.append(run_id)
        return self._run_numbers[run_id]

    def _fetch(self, nodes: Sequence[int]) -> list[Keyframe]:
        return all_present(nodes, self._read(nodes) if self._read else [None] * len(nodes))


def all_present(nodes: Sequence[int], keyframes: Sequence[Keyframe | None]) -> list[Keyframe]:
    """Returns the keyframes that were read for `nodes`, or raises KeyframeGone."""
    for node, keyframe in zip(nodes, keyframes, strict=True):
        if keyframe is None:
            raise KeyframeGone(f"keyframe {node} is no longer in the map")
    return [keyframe for keyframe in keyframes if keyframe]


def _first_record(node: int, keyframe: Keyframe) -> RunRecord:
    return RunRecord(
        **keyframe.ids,
        is_guest=keyframe.is_guest,
        first_node=node,
        first_stamp=int(keyframe.scan_stamps[0]),
        first_epoch=keyframe.up_epoch,
        last_stamp=keyframe.stamp,
        keyframes=0,
        travel=0.0,
    )
