"""Caches the most recently used keyframe clouds, so that a long map need not fit in memory."""

from collections import OrderedDict
from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

import numpy as np

from loopline_shared.messages import Cloud
from loopline_shared.store.thresholds import NODE_CACHE

T = TypeVar("T")

NO_CLOUD = Cloud(np.zeros((0, 3), np.float32), np.zeros(0, np.float32))

Fetch = Callable[[Sequence[int]], list[Cloud | None]]


class NodeCache(Generic[T]):
    """Keeps the values of the `most` nodes last used, and fetches the missing ones in one call."""

    def __init__(self, fetch: Callable[[Sequence[int]], Sequence[T]], most: int = NODE_CACHE.default_size) -> None:
        self._fetch = fetch
        self._most = most
        self._values: OrderedDict[int, T] = OrderedDict()

    def __contains__(self, node: int) -> bool:
        return node in self._values

    def get(self, nodes: Sequence[int]) -> list[T]:
        found = {node: self._values[node] for node in nodes if node in self._values}  # a fetch may put, and evict them
        if missing := [node for node in nodes if node not in found]:
            found.update(zip(missing, self._fetch(missing), strict=True))
        for node in nodes:
            self._values[node] = found[node]
            self._values.move_to_end(node)
        self._trim()
        return [found[node] for node in nodes]

    def put(self, node: int, value: T) -> None:
        self._values[node] = value
        self._trim()

    def forget(self, node: int) -> None:
        self._values.pop(node, None)

    def clear(self) -> None:
        self._values.clear()

    def _trim(self) -> None:
        while len(self._values) > self._most:
            self._values.popitem(last=False)


class CloudCache(NodeCache[Cloud]):
    """Caches clouds by node. A keyframe that has no cloud gives an empty one."""

    def __init__(self, fetch: Fetch, most: int = NODE_CACHE.default_size) -> None:
        super().__init__(lambda nodes: [cloud or NO_CLOUD for cloud in fetch(nodes)], most)
