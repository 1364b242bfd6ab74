"""The most recently used keyframe clouds, so that a long map need not fit in memory."""

from collections import OrderedDict
from collections.abc import Callable, Sequence

import numpy as np

from loopline_shared.messages import Cloud

_SHED = Cloud(np.zeros((0, 3), np.float32), np.zeros(0, np.float32))

Fetch = Callable[[Sequence[int]], list[Cloud | None]]


class CloudCache:
    def __init__(self, fetch: Fetch, most: int = 400) -> None:
        self._fetch, self._most = fetch, most
        self._clouds: OrderedDict[int, Cloud] = OrderedDict()

    def get(self, nodes: Sequence[int]) -> list[Cloud]:
        """A keyframe that has no cloud gives an empty one."""
        missing = [node for node in nodes if node not in self._clouds]
        if missing:
            self._clouds.update(zip(missing, (cloud or _SHED for cloud in self._fetch(missing)), strict=True))
        for node in nodes:
            self._clouds.move_to_end(node)
        found = [self._clouds[node] for node in nodes]
        while len(self._clouds) > self._most:
            self._clouds.popitem(last=False)
        return found
