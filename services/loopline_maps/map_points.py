"""The points of one frame of a map, as tiles and exports take them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.messages.backend import HEIGHT_STEP, MOVING
from loopline_shared.store.cloud_cache import NO_CLOUD, NodeCache
from loopline_shared.store.map_view import MapView

_LOW_GROUND = 10  # percentile of the heights that a keyframe sees
_SENSOR_HEIGHT = 2.0  # metres from the ground to a ground vehicle's first pose, about


class Points(NamedTuple):
    xyz: Array  # 3 x N, which NumPy works through faster than N x 3
    intensity: Array
    heights: Array  # above the ground

    def take(self, chosen: Array) -> "Points":
        return Points(self.xyz.take(chosen, axis=1), self.intensity.take(chosen), self.heights.take(chosen))


def joined(parts: Sequence[Points]) -> Points:
    nothing = Points(np.zeros((3, 0), np.float32), np.zeros(0, np.float32), np.zeros(0, np.float32))
    return Points(*(np.concatenate(column, axis=-1) for column in zip(nothing, *parts, strict=True)))


class MapPoints:
    def __init__(self, view: MapView, *, remove_moving: bool) -> None:
        self.view, self._remove_moving = view, remove_moving
        self._cache = NodeCache(self._load, 600)
        self.unlabelled: set[int] = set()  # drawn before their labels came

    def placed(self, nodes: Sequence[int], origin: Array) -> list[Points]:
        """In the map's axes, from `origin`, which keeps float32 exact far out."""
        poses, parts = self.view.poses[list(nodes)], self._cache.get(nodes)
        turns, shifts = poses[:, :3, :3].astype(np.float32), (poses[:, :3, 3] - origin).astype(np.float32)
        return [
            part._replace(xyz=turn @ part.xyz + shift[:, None])
            for part, turn, shift in zip(parts, turns, shifts, strict=True)
        ]

    def reaches(self, nodes: Array) -> Array:
        """Metres from each keyframe within which its points are drawn."""
        return np.array([self.view.log[node].reach for node in nodes.tolist()])

    def base_height(self, first: int) -> float:
        """The z that a frame's colours count from: 0, unless its `first` keyframe is high above the ground."""
        if self.view.log[first].range_scale == 1:
            return 0.0
        heights = self.placed([first], self.view.poses[first, :3, 3] * [1, 1, 0])[0].xyz[2]
        return round(float(np.percentile(heights, _LOW_GROUND)) + _SENSOR_HEIGHT) if len(heights) else 0.0

    def relabelled(self, nodes: set[int]) -> set[int]:
        """Which of these, now labelled, were drawn without."""
        stale = self.unlabelled & nodes
        self.unlabelled -= stale
        for node in stale:
            self._cache.forget(node)
        return stale

    def _load(self, nodes: Sequence[int]) -> list[Points]:
        loaded, source = [], self.view.source
        for node, found, labels in zip(nodes, source.clouds(nodes), source.labels(nodes), strict=True):
            xyz, intensity = np.ascontiguousarray((found or NO_CLOUD).points.T), (found or NO_CLOUD).intensity
            keyframe = self.view.log[node]
            kept, ground = xyz[0] ** 2 + xyz[1] ** 2 + xyz[2] ** 2 < keyframe.reach**2, keyframe.ground
            if labels and len(labels.values) == len(intensity):
                heights = np.where(labels.values == MOVING, 1, labels.values * np.float32(HEIGHT_STEP))
                kept &= (labels.values != MOVING) | (not self._remove_moving)
            else:
                heights = (
                    np.zeros_like(intensity) if ground is None else (ground[:3] @ xyz + ground[3]).astype(np.float32)
                )
                self.unlabelled.add(node)
            loaded.append(Points(xyz, intensity, heights).take(np.flatnonzero(kept)))
        return loaded
