"""Labels each point of a keyframe: its height above the ground, or that it was moving or airborne.

It uses only the keyframe's neighbours in its run, joined by odometry, so no loop ever changes a label.
"""

import bisect
from collections.abc import Collection, Iterator, Sequence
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
    def put_labels(self, *labels: Labels, replaces: bool = False) -> None: ...
    def labelled_to(self) -> dict[str, int]: ...
    def put_labelled_to(self, run_id: str, node: int) -> None: ...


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
        self._labelled_to = store.labelled_to()  # by run: the node below which all have labels
        self._levels: dict[str, _LevelFrame] = {}

    def work(self, *, to_the_end: Collection[str] = ()) -> Iterator[int]:
        """Labels and yields each node whose neighbours have all come, and every node of the runs `to_the_end`."""
        for run_id, nodes in list(self._log.runs.items()):
            ready = self._count_ready(nodes, has_ended=run_id in to_the_end)
            if ready <= 0 or nodes[ready - 1] < self._labelled_to.get(run_id, 0):
                continue
            if self._log.up_epoch(nodes[ready - 1]) == self._log.up_epoch(nodes[-1]):
                self._follow_gravity(run_id, nodes)
            for first in range(bisect.bisect_left(nodes, self._labelled_to.get(run_id, 0)), ready, NEIGHBOURS.batch):
                batch = nodes[first : min(first + NEIGHBOURS.batch, ready)]
                yield from self._label_batch(batch, self._levels.get(run_id, _ODOM_LEVEL).up_epoch)
                self._labelled_to[run_id] = batch[-1] + 1
                self._store.put_labelled_to(run_id, batch[-1] + 1)
        self._labelled_to = {run_id: node for run_id, node in self._labelled_to.items() if run_id in self._log.records}

    def label(self, node: int) -> Array:
        """Returns a byte for each point: MOVING, or its height above the ground in steps of HEIGHT_STEP."""
        keyframe = self._log[node]
        around = self._nodes_around(node)
        own, others = self._clouds_at(around, [0])[0], self._clouds_at(around, NEIGHBOURS.for_motion)
        heights = self._heights(keyframe, own, others)
        labels = np.clip(heights / HEIGHT_STEP, 0, MOVING - 1).astype(np.uint8)

        path = self._path_around(around)
        if is_obscured(own, self._clouds_at(around, NEIGHBOURS.for_weather), path):
            nearby = self._clouds_at(around, NEIGHBOURS.for_airborne)
            labels[find_airborne(own, np.flatnonzero(heights > AIRBORNE.least_height), nearby, path)] = MOVING

        may_move = (heights > MOVING_OBJECTS.least_height) & (heights < MOVING_OBJECTS.most_height)
        candidates = np.flatnonzero(may_move & (own.ranges < keyframe.reach) & (labels != MOVING))
        if len(candidates) and others:
            labels[find_moving(own, candidates, others, path, keyframe.reach)] = MOVING
        return labels

    def _count_ready(self, nodes: Sequence[int], *, has_ended: bool) -> int:
        """Returns how many of a run's nodes can be labelled. A localization-only run is never labelled."""
        if self._log.is_guest(nodes[0]):
            return 0
        return len(nodes) if has_ended else len(nodes) - NEIGHBOURS.for_motion[-1]

    def _label_batch(self, nodes: Sequence[int], up_epoch: int) -> Iterator[int]:
        """Reads the clouds in one trip to the store, and writes the labels in another."""
        stored = dict(zip(nodes, self._store.labels(nodes), strict=True))
        due = [node for node, labels in stored.items() if labels is None or labels.up_epoch != up_epoch]
        if not due:
            return
        self._clouds.get(sorted({*due, *self._log.neighbours(due[-1], range(NEIGHBOURS.for_motion[-1] + 1))}))
        made = [Labels(**self._log[node].ids, node=node, values=self.label(node), up_epoch=up_epoch) for node in due]
        self._store.put_labels(*(each for each in made if stored[each.node] is None))
        self._store.put_labels(*(each for each in made if stored[each.node] is not None), replaces=True)
        yield from due

    def _heights(self, keyframe: Keyframe, own: LevelledCloud, others: Sequence[LevelledCloud]) -> Array:
        """Returns the height of each of `own`'s points above the ground, in metres."""
        plane = keyframe.ground
        if plane is not None:
            rotation = self._level_from_lidar(keyframe)[:3, :3]
            plane = np.append(rotation @ plane[:3], plane[3])
        return own.points[:, 2] - ground_under(own, others[1 :: NEIGHBOURS.terrain_stride], plane, keyframe.range_scale)

    def _nodes_around(self, node: int) -> dict[int, int]:
        """Returns the node and all its neighbours that remain, by their rising offsets from it."""
        nodes = self._log.neighbours(node, range(NEIGHBOURS.for_motion[0], NEIGHBOURS.for_motion[-1] + 1))
        return dict(zip((self._log.column("index", nodes) - self._log.index(node)).tolist(), nodes, strict=True))

    def _clouds_at(self, around: dict[int, int], offsets: Sequence[int]) -> list[LevelledCloud]:
        return self._clouds.get([around[offset] for offset in offsets if offset in around])

    def _path_around(self, around: dict[int, int]) -> SensorPath:
        """Returns the sensor's path from a node's first neighbour to its last, in the level frame."""
        # A straight line across a gap that pruning has left could go through a wall.
        first = -list(around).index(0)
        unbroken = [node for place, (offset, node) in enumerate(around.items(), first) if offset == place]
        positions = np.concatenate([each.scan_poses[:, :3, 3] for each in self._log.keyframes(unbroken)])
        return SensorPath(positions @ self._levels.get(self._log.run_id(around[0]), _ODOM_LEVEL).level_from_odom.T)

    def _follow_gravity(self, run_id: str, nodes: Sequence[int]) -> None:
        """Updates the run's level frame if its gravity direction was corrected, and has its labels looked at again."""
        epoch = self._log.up_epoch(nodes[-1])
        before = self._levels.get(run_id, _ODOM_LEVEL)
        if epoch == before.up_epoch:
            return
        up = corrected_up(self._log, nodes[-1])
        level = _ODOM_LEVEL if up is None else _LevelFrame(epoch, rotation_between(up, UP))
        if level.up_epoch != before.up_epoch:
            self._levels[run_id] = level
            self._labelled_to[run_id] = 0
            self._clouds.clear()

    def _level_from_lidar(self, keyframe: Keyframe) -> Array:
        return make_pose(self._levels.get(keyframe.run_id, _ODOM_LEVEL).level_from_odom) @ keyframe.odom_from_lidar

    def _load(self, nodes: Sequence[int]) -> list[LevelledCloud]:
        poses = (self._level_from_lidar(self._log[node]) for node in nodes)
        clouds = self._store.clouds(nodes)
        return [
            LevelledCloud((cloud or NO_CLOUD).points @ pose[:3, :3].T.astype(np.float32), pose[:3, 3])
            for cloud, pose in zip(clouds, poses, strict=True)
        ]
