"""Searches one map for the loops of a keyframe: recognise, align, verify."""

import bisect
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from loopline_loops.prefix_index import PrefixIndex
from loopline_loops.scan_context import HeightIntensityContext
from loopline_loops.submaps import Submaps
from loopline_shared.arrays import Array
from loopline_shared.cloud_cache import CloudCache
from loopline_shared.geometry import invert
from loopline_shared.keyframe_log import KeyframeLog
from loopline_shared.messages import Cloud, Descriptor, Keyframe, Loop, LoopSearch
from loopline_shared.registration import register
from loopline_shared.settings import LoopSettings
from loopline_shared.voxel_map import VoxelMap, level_of


class Records(Protocol):
    def keyframes(self, first: int) -> list[Keyframe]: ...
    def clouds(self, nodes: Sequence[int]) -> list[Cloud | None]: ...
    def descriptors(self, nodes: Sequence[int]) -> list[Descriptor | None]: ...
    def put_descriptor(self, descriptor: Descriptor) -> None: ...


class Detector:
    def __init__(self, settings: LoopSettings, records: Records) -> None:
        self._settings, self._records = settings, records
        self.recogniser = HeightIntensityContext()
        self._log = KeyframeLog()
        self._submaps = Submaps(self._log, CloudCache(records.clouds))
        self._keys = PrefixIndex()

    def _descriptor(self, node: int) -> Array:
        stored = self._records.descriptors([node])[0]
        if stored is None:
            stored = Descriptor(
                **self._log[node].ids, node=node, values=self.recogniser.describe(self._submaps.behind(node))
            )
            self._records.put_descriptor(stored)
        return stored.values

    def search(self, node: int) -> LoopSearch:
        if node >= len(self._log):
            self._log.extend(self._records.keyframes(len(self._log)))
        log = self._log
        while len(self._keys) <= node:
            self._keys.append(self.recogniser.key(self._descriptor(len(self._keys))))
        run = log.run_of(node)
        old = run[: bisect.bisect_right(run, log.travel[node] - self._settings.min_travel, key=log.travel.__getitem__)]
        loops, refusals = [], []
        if old:
            here = log[node].odom_from_lidar
            distances = np.linalg.norm([log[a].odom_from_lidar[:3, 3] - here[:3, 3] for a in old], axis=1)
            if distances.min() < self._settings.search_radius:
                a = old[int(distances.argmin())]
                query, target = self._submaps.behind(node), self._submaps.around(a, old[-1] + 1)
                first = level_of(max(target.scale / 25, 0.25))
                voxels = VoxelMap(range(first, first + 3), 1 << 16)
                voxels.insert(target.points.astype(np.float64))
                guess = target.level_from_lidar @ invert(log[a].odom_from_lidar) @ here @ invert(query.level_from_lidar)
                fit = register(query.points[:: max(len(query.points) // 3000, 1)], voxels, guess, (0.5, 0.15, 0.0))
                if fit.inlier_share > 0.4 and fit.support > 30:
                    pose = invert(target.level_from_lidar) @ fit.map_from_cloud @ query.level_from_lidar
                    loops.append(
                        Loop(
                            node_a=a,
                            node_b=node,
                            a_from_b=pose,
                            information=np.diag([1e6] * 3 + [1e4] * 3),
                            overlap=fit.inlier_share,
                            found_by="radius",
                        )
                    )
        return LoopSearch(**log[node].ids, node=node, loops=loops, refusals=refusals)
