"""Neighbouring keyframes joined by odometry, in a level frame at one of them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.cloud_cache import CloudCache
from loopline_shared.geometry import UP, invert, make_pose, rotation_between
from loopline_shared.kernels.thinning import thin
from loopline_shared.keyframe_log import KeyframeLog

_BEHIND = 4  # keyframes before the newest that join its submap
_AROUND = 6  # keyframes on each side of an old one


class Submap(NamedTuple):
    points: Array  # in the level frame
    intensity: Array
    level_from_lidar: Array
    scale: float  # the median distance of its points, in metres


class Submaps:
    def __init__(self, log: KeyframeLog, clouds: CloudCache) -> None:
        self._log, self._clouds = log, clouds

    def behind(self, node: int) -> Submap:
        """Uses nothing later than `node`, so it is the same whenever and wherever it is built."""
        rank = self._log.rank[node]
        return self._join(node, self._log.run_of(node)[max(rank - _BEHIND, 0) : rank])

    def around(self, node: int, before: int) -> Submap:
        rank = self._log.rank[node]
        neighbours = self._log.run_of(node)[max(rank - _AROUND, 0) : rank + _AROUND + 1]
        return self._join(node, [other for other in neighbours if node != other < before])

    def level_from_lidar(self, node: int) -> Array:
        keyframe = self._log[node]
        up = keyframe.odom_from_lidar[2, :3] if keyframe.up is None else keyframe.up
        return make_pose(rotation_between(up, UP))

    def _join(self, node: int, others: Sequence[int]) -> Submap:
        level_from_lidar = self.level_from_lidar(node)
        level_from_odom = level_from_lidar @ invert(self._log[node].odom_from_lidar)
        nodes = [node, *others]
        clouds = self._clouds.get(nodes)
        poses = [(level_from_odom @ self._log[each].odom_from_lidar).astype(np.float32) for each in nodes]
        points = np.concatenate(
            [cloud.points @ pose[:3, :3].T + pose[:3, 3] for cloud, pose in zip(clouds, poses, strict=True)]
        )
        scale = float(np.median(np.linalg.norm(points[::50], axis=1))) if len(points) else 1.0
        kept = thin(points, min(max(scale / 50, 0.08), 0.3), 0.0, 100.0)
        intensity = np.concatenate([cloud.intensity for cloud in clouds])
        return Submap(points.take(kept, axis=0), intensity.take(kept), level_from_lidar, scale)
