"""Labels each point of a keyframe: its height above the ground, or that it was moving or airborne.

It uses only the keyframe's neighbours in its run, joined by odometry, so no loop ever changes a label.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy import ndimage

from loopline_maps.labelling.airborne import find_airborne, is_obscured
from loopline_maps.labelling.driven_way import DrivenWay
from loopline_maps.labelling.terrain import ground_under
from loopline_maps.labelling.witness import Witness
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import UP, make_pose, rotation_between
from loopline_shared.messages import Cloud, Keyframe, Labels
from loopline_shared.messages.backend import HEIGHT_STEP, MOVING
from loopline_shared.store.cloud_cache import NO_CLOUD, NodeCache
from loopline_shared.store.corrected_up import corrected_up
from loopline_shared.store.keyframe_log import KeyframeLog

# Keyframes away. The very next has seen too little change; the far ones look closely at what was 50 m off.
_WITNESSES = (-20, -14, -9, -6, -4, -2, 2, 4, 6, 9, 14, 20)
# Dust blinds the witnesses that stand in it, and a thin pole returns to few, so airborne points take more of them.
_AIR_WITNESSES = (-20, -17, -14, -11, -9, -7, -5, -4, -3, -2, -1, 1, 2, 3, 4, 5, 7, 9, 11, 14, 17, 20)
_ADJACENT = (-2, -1, 1, 2)
_RIG_RADIUS = 0.25  # metres around the sensor's path; a door frame is passed at more
_AIRBORNE = 0.08  # metres above the ground, from which a point may be dust; over a LiDAR's noise
_ON_GROUND, _TALLEST_MOVER = 0.15, 4.5  # metres
_MARGIN = 0.25
_OBJECT_CELL, _LARGEST_OBJECT, _MOVING_SHARE = 0.6, 20.0, 0.3


class LabelCache(Protocol):
    def clouds(self, nodes: Sequence[int]) -> list[Cloud | None]: ...
    def labels(self, nodes: Sequence[int]) -> list[Labels | None]: ...
    def put_labels(self, labels: Labels) -> None: ...
    def labelled_nodes(self) -> set[int]: ...


class _Level(NamedTuple):
    """The axes in which a run is labelled."""

    up_epoch: int  # 0 while they are odom's
    level_from_odom: Array  # a rotation


_ODOM_LEVEL = _Level(0, np.eye(3))


class Labeller:
    def __init__(self, log: KeyframeLog, shelf: LabelCache) -> None:
        self._log, self._shelf = log, shelf
        self._witnesses = NodeCache(self._load, 120)
        self.done = shelf.labelled_nodes()
        self.redone: deque[int] = deque()  # labelled a second time; whoever has drawn them takes them out
        self._outdated: set[int] = set()
        self._reached: dict[str, int] = {}
        self._levels: dict[str, _Level] = {}

    def work(self, *, to_the_end: Sequence[str] = ()) -> Iterator[int]:
        """Labels every keyframe whose witnesses have all come; of the named runs, every one. Yields each node."""
        for run_id, nodes in list(self._log.runs.items()):
            ready = 0 if self._log[nodes[0]].is_guest else len(nodes) - (0 if run_id in to_the_end else _WITNESSES[-1])
            if ready > 0 and self._log[nodes[ready - 1]].up_epoch == self._log[nodes[-1]].up_epoch:
                self._follow_gravity(run_id, nodes)
            up_epoch = self._levels.get(run_id, _ODOM_LEVEL).up_epoch
            for rank in range(self._reached.get(run_id, 0), ready):
                if (node := nodes[rank]) not in self.done or node in self._outdated:
                    values = self.label(node)
                    self._shelf.put_labels(Labels(**self._log[node].ids, node=node, values=values, up_epoch=up_epoch))
                    self.done.add(node)
                    if node in self._outdated:
                        self._outdated.remove(node)
                        self.redone.append(node)
                    yield node
                self._reached[run_id] = rank + 1

    def label(self, node: int) -> Array:
        keyframe, (own, *others) = self._log[node], self._witnesses.get([node, *self._neighbours(node, _WITNESSES)])
        heights = self._heights(keyframe, own, others)
        labels = np.clip(heights / HEIGHT_STEP, 0, MOVING - 1).astype(np.uint8)
        way = self._way_around(node)
        if is_obscured(own, self._witnesses.get(self._neighbours(node, _ADJACENT)), way):
            nearby = self._witnesses.get(self._neighbours(node, _AIR_WITNESSES))
            labels[find_airborne(own, np.flatnonzero(heights > _AIRBORNE), nearby, way)] = MOVING
        is_suspect = (heights > _ON_GROUND) & (heights < _TALLEST_MOVER) & (own.ranges < keyframe.reach)
        suspects = np.flatnonzero(is_suspect & (labels != MOVING))
        if len(suspects) and others:
            points = own.points[suspects]
            tests = [other.free_space.test(other.from_origin(points, own.origin), _MARGIN) for other in others]
            through, in_view = np.sum(tests, axis=0)
            is_run_over = way.is_within(points + own.origin, _RIG_RADIUS)
            labels[suspects[_by_objects(points, through, in_view, is_run_over, keyframe.reach)]] = MOVING
        return labels

    def _heights(self, keyframe: Keyframe, own: Witness, others: Sequence[Witness]) -> Array:
        seen = np.concatenate([own.points, *(own.from_origin(other.points, other.origin) for other in others[1::3])])
        turn, plane = self._level_from_lidar(keyframe)[:3, :3], keyframe.ground
        plane = None if plane is None else np.append(turn @ plane[:3], plane[3])
        return own.points[:, 2] - ground_under(own.points, seen, plane, keyframe.range_scale)

    def _neighbours(self, node: int, steps: Sequence[int]) -> list[int]:
        run, rank = self._log.run_of(node), self._log.rank[node]
        return [run[rank + step] for step in steps if 0 <= rank + step < len(run)]

    def _way_around(self, node: int) -> DrivenWay:
        """Where the sensor was from its first witness to its last, in level axes."""
        nodes = self._neighbours(node, range(_WITNESSES[0], _WITNESSES[-1] + 1))
        positions = np.concatenate([self._log[each].scan_poses[:, :3, 3] for each in nodes])
        return DrivenWay(positions @ self._levels.get(self._log[node].run_id, _ODOM_LEVEL).level_from_odom.T)

    def _follow_gravity(self, run_id: str, nodes: Sequence[int]) -> None:
        """If the run turns out not to be level, has what was labelled by the wrong `up` labelled again."""
        epoch, before = self._log[nodes[-1]].up_epoch, self._levels.get(run_id, _ODOM_LEVEL)
        if epoch == before.up_epoch:
            return
        up = corrected_up(self._log, nodes)
        level = _ODOM_LEVEL if up is None else _Level(epoch, rotation_between(up, UP))
        if level.up_epoch != before.up_epoch:
            stored = (self._shelf.labels([node])[0] for node in nodes if node in self.done)
            self._outdated |= {each.node for each in stored if each and each.up_epoch != level.up_epoch}
            self._levels[run_id], self._reached[run_id] = level, 0
            for node in nodes:
                self._witnesses.forget(node)

    def _level_from_lidar(self, keyframe: Keyframe) -> Array:
        return make_pose(self._levels.get(keyframe.run_id, _ODOM_LEVEL).level_from_odom) @ keyframe.odom_from_lidar

    def _load(self, nodes: Sequence[int]) -> list[Witness]:
        poses, clouds = (self._level_from_lidar(self._log[node]) for node in nodes), self._shelf.clouds(nodes)
        return [
            Witness((cloud or NO_CLOUD).points @ pose[:3, :3].T.astype(np.float32), pose[:3, 3])
            for cloud, pose in zip(clouds, poses, strict=True)
        ]


def _by_objects(points: Array, through: Array, in_view: Array, is_run_over: Array, reach: float) -> Array:
    """Beams pass beside a pole and graze a car's sill, so single points mislead. Whole objects go or stay."""
    side = 2 * round(reach / _OBJECT_CELL)
    cells = np.clip(points[:, :2] / np.float32(_OBJECT_CELL) + side // 2, 0, side - 1).astype(np.int32).T
    occupied = np.zeros((side, side), bool)
    occupied[tuple(cells)] = True
    image, count = ndimage.label(occupied, np.ones((3, 3)))
    objects = image[tuple(cells)]
    is_gone = (through >= 2) & (2 * through > in_view)
    votes, voters = (
        np.bincount(objects, each, count + 1) for each in (is_gone | is_run_over, (in_view >= 2) | is_run_over)
    )
    is_small = np.bincount(image.ravel()) * _OBJECT_CELL**2 < 2 * _LARGEST_OBJECT
    moves = (votes > _MOVING_SHARE * voters) & is_small
    return moves[objects] | is_run_over | (is_gone & (through >= 4) & (through == in_view))
