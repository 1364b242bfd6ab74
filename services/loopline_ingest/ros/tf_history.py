"""Interpolates the pose of one frame in another at any stamp, from the transforms received so far."""

from bisect import bisect_left
from collections import deque
from collections.abc import Sequence

import numpy as np

from loopline_ingest.ros.frames import Hop
from loopline_ingest.ros.thresholds import TF
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import invert, make_pose, rotation_exp, rotation_log


class TfHistory:
    """Keeps the recent transforms along one route.

    The route's last moving link must cover a stamp. The others, such as map to odom, keep their nearest value.
    """

    def __init__(self, route: Sequence[Hop]) -> None:
        self._route = route
        self._links: dict[tuple[str, str], deque[tuple[int, Array]]] = {
            hop.link: deque(maxlen=TF.kept_transforms) for hop in route if hop.static_pose is None
        }
        self._moving: set[tuple[str, str]] = set()

    def add(self, stamp: int, parent: str, child: str, parent_from_child: Array) -> None:
        """Stores (4, 4) `parent_from_child`, in metres, if the link is on the route."""
        history = self._links.get((parent, child))
        if history is None or not np.isfinite(parent_from_child).all():
            return
        if history and stamp < history[-1][0] - TF.restart:
            history.clear()
        if history and not np.array_equal(history[-1][1], parent_from_child):
            self._moving.add((parent, child))
        if not history or stamp > history[-1][0]:
            history.append((stamp, parent_from_child))

    def follows(self, route: Sequence[Hop]) -> bool:
        """Returns whether this is the history of that route, with the same static transforms."""
        return len(route) == len(self._route) and all(
            ours.link == theirs.link and np.array_equal(ours.static_pose, theirs.static_pose)  # type: ignore[arg-type]
            for ours, theirs in zip(self._route, route, strict=True)
        )

    def has_reached(self, stamp: int) -> bool:
        return all(history and history[-1][0] >= stamp for history in self._links.values())

    def pose_at(self, stamp: int) -> Array | None:
        """Returns (4, 4) first_from_last of the route in metres, or None if the transforms do not cover the stamp."""
        pose = np.eye(4)
        odometry = next((link for link in reversed(self._links) if link in self._moving), None)
        for link, is_downward, link_pose in self._route:
            if link_pose is None:
                link_pose = _interpolated(self._links[link], stamp, is_held=link != odometry)
            if link_pose is None:
                return None
            pose = pose @ (link_pose if is_downward else invert(link_pose))
        return pose


def _interpolated(history: deque[tuple[int, Array]], stamp: int, *, is_held: bool) -> Array | None:
    """Returns the link's (4, 4) pose at `stamp`. Outside the history, `is_held` takes the nearest pose."""
    if not history:
        return None
    beyond = max(history[0][0] - stamp, stamp - history[-1][0])
    if beyond > TF.max_extrapolation and not is_held:
        return None
    if len(history) == 1 or (beyond > 0 and is_held):
        return history[0 if stamp < history[0][0] else -1][1]
    after = min(max(bisect_left(history, stamp, key=lambda entry: entry[0]), 1), len(history) - 1)
    (start, a), (end, b) = history[after - 1], history[after]
    share = (stamp - start) / (end - start)
    rotation = a[:3, :3] @ rotation_exp(share * rotation_log(a[:3, :3].T @ b[:3, :3]))
    return make_pose(rotation, a[:3, 3] + share * (b[:3, 3] - a[:3, 3]))
