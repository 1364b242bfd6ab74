"""Labels each point of a keyframe: its height above the ground, or that it was moving or airborne.

It uses only the keyframe's neighbours in its run, joined by odometry, so no loop ever changes a label.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from loopline_maps.labelling.airborne import find_airborne, is_obscured
from loopline_maps.labelling.levelled_cloud import LevelledCloud
from loopline_maps.labelling.moving import find_moving
from loopline_maps.labelling.sensor_path import SensorPath
from loopline_maps.labelling.terrain import ground_under
from loopline_maps.labelling.thresholds import AIRBORNE, MOVING_OBJECTS, NEIGHBOURS
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import UP, make_pose, rotation_between
from loopline_shared.messages import Cloud, Keyframe, Labels
from loopline_shared.messages.backend import HEIGHT_STEP, MOVING
from loopline_shared.store.cloud_cache import NO_CLOUD, NodeCache
from loopline_shared.store.corrected_up import corrected_up
from loopline_shared.store.keyframe_log import KeyframeLog


class LabelStore(Protocol):
    """Gives the clouds of a map's keyframes, and keeps their labels."""

    def clouds(self, nodes: Sequence[int]) -> list[Cloud | None]: ...
    def labels(self, nodes: Sequence[int]) -> list[Labels | None]: ...
    def put_labels(self, labels: Labels) -> None: ...
    def labelled_nodes(self) -> set[int]: ...


class _LevelFrame(NamedTuple):
    """Holds the gravity-aligned axes in which a run is labelled."""

    up_epoch: int  # 0 while the axes are the odom frame's
    level_from_odom: Array  # 3 x 3 rotation


_ODOM_LEVEL = _LevelFrame(0, np.eye(3))


class Labeller:
    """Labels the keyframes of one map as they arrive, and stores the labels."""

    def __init__(self, log: KeyframeLog, store: LabelStore) -> None:
        self._log, self._store = log, store
        self._clouds = NodeCache(self._load, NEIGHBOURS.cached_clouds)
        self.done = store.labelled_nodes()
        self.redone: deque[int] = deque()  # nodes that were labelled again; the tile cache takes them from here
        self._outdated: set[int] = set()
        self._next_rank: dict[str, int] = {}
        self._levels: dict[str, _LevelFrame] = {}

    def work(self, *, to_the_end: Sequence[str] = ()) -> Iterator[int]:
        """Labels and yields each node whose neighbours have all come, and every node of the runs `to_the_end`."""
        for run_id, nodes in list(self._log.runs.items()):
            ready = self._count_ready(nodes, has_ended=run_id in to_the_end)
            if ready > 0 and self._log[nodes[ready - 1]].up_epoch == self._log[nodes[-1]].up_epoch:
                self._follow_gravity(run_id, nodes)
            up_epoch = self._levels.get(run_id, _ODOM_LEVEL).up_epoch
            for rank in range(self._next_rank.get(run_id, 0), ready):
                node = nodes[rank]
                if node not in self.done or node in self._outdated:
                    self._label_and_store(node, up_epoch)
                    yield node
                self._next_rank[run_id] = rank + 1

    def label(self, node: int) -> Array:
        """Returns a byte for each point: MOVING, or its height above the ground in steps of HEIGHT_STEP."""
        keyframe = self._log[node]
        own, *others = self._clouds.get([node, *self._neighbours(node, NEIGHBOURS.for_motion)])
        heights = self._heights(keyframe, own, others)
        labels = np.clip(heights / HEIGHT_STEP, 0, MOVING - 1).astype(np.uint8)

        path = self._path_around(node)
        if is_obscured(own, self._clouds.get(self._neighbours(node, NEIGHBOURS.for_weather)), path):
            nearby = self._clouds.get(self._neighbours(node, NEIGHBOURS.for_airborne))
            labels[find_airborne(own, np.flatnonzero(heights > AIRBORNE.least_height), nearby, path)] = MOVING

        may_move = (heights > MOVING_OBJECTS.least_height) & (heights < MOVING_OBJECTS.most_height)
        candidates = np.flatnonzero(may_move & (own.ranges < keyframe.reach) & (labels != MOVING))
        if len(candidates) and others:
            labels[find_moving(own, candidates, others, path, keyframe.reach)] = MOVING
        return labels

    def _count_ready(self, nodes: Sequence[int], *, has_ended: bool) -> int:
        """Returns how many of a run's nodes can be labelled. A localization-only run is never labelled."""
        if self._log[nodes[0]].is_guest:
            return 0
        return len(nodes) if has_ended else len(nodes) - NEIGHBOURS.for_motion[-1]

    def _label_and_store(self, node: int, up_epoch: int) -> None:
        values = self.label(node)
        self._store.put_labels(Labels(**self._log[node].ids, node=node, values=values, up_epoch=up_epoch))
        self.done.add(node)
        if node in self._outdated:
            self._outdated.remove(node)
            self.redone.append(node)

    def _heights(self, keyframe: Keyframe, own: LevelledCloud, others: Sequence[LevelledCloud]) -> Array:
        """Returns the height of each of `own`'s points above the ground, in metres."""
        helping = others[1 :: NEIGHBOURS.terrain_stride]
        seen = np.concatenate([own.points, *(own.from_origin(other.points, other.origin) for other in helping)])
        plane = keyframe.ground
        if plane is not None:
            rotation = self._level_from_lidar(keyframe)[:3, :3]
            plane = np.append(rotation @ plane[:3], plane[3])
        return own.points[:, 2] - ground_under(own.points, seen, plane, keyframe.range_scale)

    def _neighbours(self, node: int, steps: Sequence[int]) -> list[int]:
        run, rank = self._log.run_of(node), self._log.rank[node]
        return [run[rank + step] for step in steps if 0 <= rank + step < len(run)]

    def _path_around(self, node: int) -> SensorPath:
        """Returns the sensor's path from the node's first neighbour to its last, in the level frame."""
        nodes = self._neighbours(node, range(NEIGHBOURS.for_motion[0], NEIGHBOURS.for_motion[-1] + 1))
        positions = np.concatenate([self._log[each].scan_poses[:, :3, 3] for each in nodes])
        return SensorPath(positions @ self._levels.get(self._log[node].run_id, _ODOM_LEVEL).level_from_odom.T)

    def _follow_gravity(self, run_id: str, nodes: Sequence[int]) -> None:
        """Updates the run's level frame if its gravity direction was corrected, and marks older labels as outdated."""
        epoch = self._log[nodes[-1]].up_epoch
        before = self._levels.get(run_id, _ODOM_LEVEL)
        if epoch == before.up_epoch:
            return
        up = corrected_up(self._log, nodes)
        level = _ODOM_LEVEL if up is None else _LevelFrame(epoch, rotation_between(up, UP))
        if level.up_epoch != before.up_epoch:
            stored = (self._store.labels([node])[0] for node in nodes if node in self.done)
            self._outdated |= {each.node for each in stored if each and each.up_epoch != level.up_epoch}
            self._levels[run_id] = level
            self._next_rank[run_id] = 0
            for node in nodes:
                self._clouds.forget(node)

    def _level_from_lidar(self, keyframe: Keyframe) -> Array:
        return make_pose(self._levels.get(keyframe.run_id, _ODOM_LEVEL).level_from_odom) @ keyframe.odom_from_lidar

    def _load(self, nodes: Sequence[int]) -> list[LevelledCloud]:
        poses = (self._level_from_lidar(self._log[node]) for node in nodes)
        clouds = self._store.clouds(nodes)
        return [
            LevelledCloud((cloud or NO_CLOUD).points @ pose[:3, :3].T.astype(np.float32), pose[:3, 3])
            for cloud, pose in zip(clouds, poses, strict=True)
        ]
