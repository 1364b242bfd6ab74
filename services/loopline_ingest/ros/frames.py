"""The fixed transforms of a rig, and the way between any two of its frames."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import invert


class Hop(NamedTuple):
    link: tuple[str, str]  # parent and child
    is_downward: bool  # from the parent to the child
    static_pose: Array | None  # parent_from_child; None for a link on /tf, which may move at any time


class FrameTree:
    """Takes links from /tf as well as /tf_static, and forgets any that turns out to move."""

    def __init__(self) -> None:
        self._links: dict[tuple[str, str], Array | None] = {}
        self._static: dict[tuple[str, str], Array] = {}

    def add(self, parent: str, child: str, parent_from_child: Array, *, static: bool) -> None:
        known = self._links.setdefault((parent, child), parent_from_child)
        if static:
            self._links[parent, child] = self._static[parent, child] = parent_from_child
        elif known is not None and not np.allclose(known, parent_from_child, atol=1e-6):
            self._links[parent, child] = None

    def root_of(self, frame: str) -> str:
        """The top of the frame's fixed tree, such as base_link."""
        parents = {child: parent for (parent, child), pose in self._links.items() if pose is not None}
        while frame in parents and parents[frame] not in ("odom", "map"):
            frame = parents.pop(frame)
        return frame

    def routes_from(self, frame: str) -> dict[str, list[Hop]]:
        """The shortest way to every frame that is joined to this one, by links that move or not."""
        routes: dict[str, list[Hop]] = {frame: []}
        for here in (frontier := [frame]):
            for link in (link for link in self._links if here in link):
                if (there := link[link[0] == here]) not in routes:
                    routes[there] = [*routes[here], Hop(link, link[0] == here, self._static.get(link))]
                    frontier.append(there)
        return routes

    def lookup(self, target: str, source: str) -> Array | None:
        """target_from_source, or None if no chain of fixed links joins them."""
        neighbours = defaultdict(list)
        for (parent, child), pose in self._links.items():
            if pose is not None:
                neighbours[parent].append((child, pose))
                neighbours[child].append((parent, invert(pose)))
        target_from, frontier = {target: np.eye(4)}, [target]
        while frontier:
            frame = frontier.pop()
            for other, frame_from_other in neighbours[frame]:
                if other not in target_from:
                    target_from[other] = target_from[frame] @ frame_from_other
                    frontier.append(other)
        return target_from.get(source)
