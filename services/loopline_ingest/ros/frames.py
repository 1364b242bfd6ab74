"""Keeps the fixed transforms of a rig, and finds the route between any two TF frames."""

from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from loopline_ingest.ros.thresholds import TF
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import invert


class Hop(NamedTuple):
    """One TF link on a route between two frames."""

    link: tuple[str, str]  # parent and child
    is_downward: bool  # from the parent to the child
    static_pose: Array | None  # (4, 4) parent_from_child, metres; None for a link on /tf, which may move


class FrameTree:
    """The TF tree from /tf and /tf_static. A link on /tf counts as fixed until it is seen to move."""

    def __init__(self) -> None:
        self._links: dict[tuple[str, str], Array | None] = {}
        self._static: dict[tuple[str, str], Array] = {}

    def add(self, parent: str, child: str, parent_from_child: Array, *, static: bool) -> bool:
        """Adds a link, and returns whether that changed the tree. `parent_from_child` is (4, 4), in metres."""
        is_new = (parent, child) not in self._links
        known = self._links.setdefault((parent, child), parent_from_child)
        if static:
            self._links[parent, child] = self._static[parent, child] = parent_from_child
            return True
        if known is not None and not np.allclose(known, parent_from_child, atol=TF.fixed_tolerance):
            self._links[parent, child] = None
            return True
        return is_new

    def parent_of(self, frame: str) -> str | None:
        return next((parent for parent, child in self._links if child == frame), None)

    def root_of(self, frame: str, is_world: Callable[[str], bool]) -> str:
        """Returns the root of the frame's tree of fixed links, such as base_link.

        It stops below a frame that `is_world`, since the link from odom seems fixed while the robot is parked.
        """
        parents = {child: parent for (parent, child), pose in self._links.items() if pose is not None}
        while frame in parents and not is_world(parents[frame]):
            frame = parents.pop(frame)
        return frame

    def is_static_parent(self, frame: str) -> bool:
        """Returns whether a link on /tf_static hangs from the frame."""
        return any(parent == frame for parent, _ in self._static)

    def routes_from(self, frame: str) -> dict[str, list[Hop]]:
        """Returns the shortest route to every frame that is connected to this one, by fixed or moving links."""
        routes: dict[str, list[Hop]] = {frame: []}
        frontier = [frame]
        for here in frontier:
            for link in (link for link in self._links if here in link):
                parent, child = link
                is_downward = parent == here
                there = child if is_downward else parent
                if there not in routes:
                    routes[there] = [*routes[here], Hop(link, is_downward, self._static.get(link))]
                    frontier.append(there)
        return routes

    def lookup(self, target: str, source: str) -> Array | None:
        """Returns (4, 4) target_from_source in metres, or None if no chain of fixed links joins them."""
        neighbours = defaultdict(list)
        for (parent, child), pose in self._links.items():
            if pose is not None:
                neighbours[parent].append((child, pose))
                neighbours[child].append((parent, invert(pose)))
        target_from = {target: np.eye(4)}
        frontier = [target]
        while frontier:
            frame = frontier.pop()
            for other, frame_from_other in neighbours[frame]:
                if other not in target_from:
                    target_from[other] = target_from[frame] @ frame_from_other
                    frontier.append(other)
        return target_from.get(source)
