"""Keeps the few points of each cloud by which a map is judged, so that a cloud is read and unpacked only once."""

from collections.abc import Sequence

import numpy as np

from loopline_shared.judging.thresholds import MAP_CHECKS
from loopline_shared.messages import Cloud
from loopline_shared.store.cloud_cache import Fetch, NodeCache


def sample_of(cloud: Cloud) -> Cloud:
    """Returns evenly spread points of a cloud, few enough to be judged. A sample's sample is itself."""
    stride = -(-len(cloud.points) // MAP_CHECKS.points_per_keyframe)
    if stride <= 1:
        return cloud
    chosen = np.arange(0, len(cloud.points), stride)
    return Cloud(cloud.points.take(chosen, axis=0), cloud.intensity.take(chosen))


class CloudSamples:
    """Stands between a store and two readers: one of whole clouds, and after it one of their samples."""

    def __init__(self, fetch: Fetch) -> None:
        self._fetch = fetch
        self._samples = NodeCache(lambda nodes: _samples_of(fetch(nodes)), MAP_CHECKS.cached_samples)

    def whole(self, nodes: Sequence[int]) -> list[Cloud | None]:
        clouds = self._fetch(nodes)
        for node, sample in zip(nodes, _samples_of(clouds), strict=True):
            self._samples.put(node, sample)
        return clouds

    def sampled(self, nodes: Sequence[int]) -> list[Cloud | None]:
        return self._samples.get(nodes)


def _samples_of(clouds: Sequence[Cloud | None]) -> list[Cloud | None]:
    return [cloud and sample_of(cloud) for cloud in clouds]
