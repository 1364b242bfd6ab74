"""Labels each point of a keyframe: its height above the ground, or that it was moving.

It uses only the keyframe's neighbours in its run, joined by odometry, so no loop ever changes a label.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy import ndimage

from loopline_shared.arrays import Array
from loopline_shared.cloud_cache import NO_CLOUD, NodeCache
from loopline_shared.geometry import invert
from loopline_shared.keyframe_log import KeyframeLog
from loopline_shared.messages import Cloud, Labels
from loopline_shared.messages.backend import HEIGHT_STEP, MOVING
from loopline_shared.visibility import FreeSpace

# Keyframes away. The very next has seen too little change; the far ones look closely at what was 50 m off.
_WITNESSES = (-20, -14, -9, -6, -4, -2, 2, 4, 6, 9, 14, 20)
_HALF_SIDE = 64  # cells of a metre, each way
_ON_GROUND, _TALLEST_MOVER = 0.15, 4.5  # metres
_MARGIN = 0.25
_OBJECT_CELL, _LARGEST_OBJECT, _MOVING_SHARE = 0.6, 20.0, 0.3


class Shelf(Protocol):
    def clouds(self, nodes: Sequence[int]) -> list[Cloud | None]: ...
    def put_labels(self, labels: Labels) -> None: ...
    def labelled_nodes(self) -> set[int]: ...


class _Witness(NamedTuple):
    points: Array  # in odom axes, from its own origin
    origin: Array
    free_space: FreeSpace


class Labeller:
    def __init__(self, log: KeyframeLog, shelf: Shelf) -> None:
        self._log, self._shelf = log, shelf
        self._witnesses = NodeCache(self._load, 120)
        self.done = shelf.labelled_nodes()
        self._reached: dict[str, int] = {}

    def work(self, *, to_the_end: Sequence[str] = ()) -> Iterator[int]:
        """Labels every keyframe whose witnesses have all come; of the named runs, every one. Yields each node."""
        for run_id, nodes in list(self._log.runs.items()):
            ready = 0 if self._log[nodes[0]].is_guest else len(nodes) - (0 if run_id in to_the_end else _WITNESSES[-1])
            for rank in range(self._reached.get(run_id, 0), ready):
                if (node := nodes[rank]) not in self.done:
                    self._shelf.put_labels(Labels(**self._log[node].ids, node=node, values=self.label(node)))
                    self.done.add(node)
                    yield node
                self._reached[run_id] = rank + 1

    def label(self, node: int) -> Array:
        run, rank, keyframe = self._log.run_of(node), self._log.rank[node], self._log[node]
        own, *others = self._witnesses.get(
            [node, *(run[rank + step] for step in _WITNESSES if 0 <= rank + step < len(run))]
        )
        seen = np.concatenate(
            [own.points, *(other.points + (other.origin - own.origin).astype(np.float32) for other in others[1::3])]
        )
        plane = None if keyframe.ground is None else keyframe.ground @ invert(_turn_only(keyframe.odom_from_lidar))
        heights = own.points[:, 2] - _ground_under(own.points, seen, plane)
        labels = np.clip(heights / HEIGHT_STEP, 0, MOVING - 1).astype(np.uint8)
        suspects = np.flatnonzero((heights > _ON_GROUND) & (heights < _TALLEST_MOVER))
        if len(suspects) and others:
            points = own.points[suspects]
            tests = [
                other.free_space.test(points + (own.origin - other.origin).astype(np.float32), _MARGIN)
                for other in others
            ]
            through, in_view = np.sum(tests, axis=0)
            labels[suspects[_by_objects(points, through, in_view)]] = MOVING
        return labels

    def _load(self, nodes: Sequence[int]) -> list[_Witness]:
        witnesses = []
        for node, cloud in zip(nodes, self._shelf.clouds(nodes), strict=True):
            pose = self._log[node].odom_from_lidar
            points = (cloud or NO_CLOUD).points @ pose[:3, :3].T.astype(np.float32)
            witnesses.append(_Witness(points, pose[:3, 3], FreeSpace(points)))
        return witnesses


def _turn_only(pose: Array) -> Array:
    return pose * [1, 1, 1, 0] + np.diag([0, 0, 0, 1])


def _cells(points: Array) -> Array:
    cells = np.clip(points[:, :2] + np.float32(_HALF_SIDE), 0, 2 * _HALF_SIDE - 1).astype(np.int32)
    return cells[:, 0] * (2 * _HALF_SIDE) + cells[:, 1]


def _ground_under(points: Array, seen: Array, plane: Array | None) -> Array:
    """The lowest point in each cell; but under a car or a crown that is not the ground, and the cells around know."""
    lowest = np.full(4 * _HALF_SIDE**2, np.inf, np.float32)
    np.minimum.at(lowest, _cells(seen), np.ascontiguousarray(seen[:, 2]))
    around = ndimage.minimum_filter(lowest.reshape(2 * _HALF_SIDE, -1), 3).ravel()
    wider = ndimage.minimum_filter(lowest.reshape(2 * _HALF_SIDE, -1), 7).ravel()
    cells = _cells(points)
    ground = np.where(lowest[cells] > around[cells] + 0.2, around[cells], lowest[cells])
    ground = np.where(ground > wider[cells] + 0.6, wider[cells], ground)
    if plane is None or plane[2] < 0.5:
        return ground
    flat = -(points[:, :2] @ plane[:2] + plane[3]) / plane[2]
    return np.where(ground > flat + 0.3 + 0.06 * np.hypot(points[:, 0], points[:, 1]), flat, ground)


def _by_objects(points: Array, through: Array, in_view: Array) -> Array:
    """Beams pass beside a pole and graze a car's sill, so single points mislead. Whole objects go or stay."""
    cells = np.clip(points[:, :2] / np.float32(_OBJECT_CELL) + 100, 0, 199).astype(np.int32).T
    occupied = np.zeros((200, 200), bool)
    occupied[tuple(cells)] = True
    image, count = ndimage.label(occupied, np.ones((3, 3)))
    objects = image[tuple(cells)]
    is_gone = (through >= 2) & (2 * through > in_view)
    votes, voters = (np.bincount(objects, each, count + 1) for each in (is_gone, in_view >= 2))
    is_small = np.bincount(image.ravel()) * _OBJECT_CELL**2 < 2 * _LARGEST_OBJECT
    moves = (votes > _MOVING_SHARE * voters) & is_small
    return moves[objects] | (is_gone & (through >= 4) & (through == in_view))
