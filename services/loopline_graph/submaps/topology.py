"""Finds paths, neighbourhoods and connected parts in the graph of submaps."""

import heapq
import math
from collections.abc import Container, Iterable
from typing import NamedTuple

import numpy as np

from loopline_graph.submaps.records import Constraint
from loopline_graph.submaps.structure import SubmapGraph
from loopline_shared.geometry.uncertain_pose import UncertainPose


class GraphPath(NamedTuple):
    """Holds the way from one submap to another along which odometry has had least room to drift."""

    submaps: list[int]
    constraints: list[Constraint]  # one between each two of those

    @property
    def travel(self) -> float:
        return sum(constraint.travel for constraint in self.constraints)

    def measured(self) -> UncertainPose:
        """Returns first_from_last by these constraints alone. Its covariance bounds the graph's own from above."""
        total = UncertainPose.exact(np.eye(4))
        for submap, constraint in zip(self.submaps, self.constraints, strict=False):
            total = total.then(constraint.seen_from(submap))
        return total


def shortest_path(graph: SubmapGraph, start: int, goal: int) -> GraphPath:
    """Returns the path of least travel between two submaps of one group, by Dijkstra's search from the goal."""
    travels, arrivals, frontier = {goal: 0.0}, {}, [(0.0, goal)]
    while (nearest := heapq.heappop(frontier))[1] != start:
        travel, submap = nearest
        if travel > travels[submap]:
            continue
        for constraint in graph.incident[submap]:
            other, further = constraint.other(submap), travel + constraint.travel
            if constraint.kind != "ground" and further < travels.get(other, math.inf):
                travels[other], arrivals[other] = further, constraint
                heapq.heappush(frontier, (further, other))
    path = GraphPath([start], [])
    while path.submaps[-1] != goal:
        path.constraints.append(arrivals[path.submaps[-1]])
        path.submaps.append(path.constraints[-1].other(path.submaps[-1]))
    return path


def neighbourhood(graph: SubmapGraph, seeds: Iterable[int], more: float, without: Container[int] = ()) -> list[int]:
    """Returns the seeds, and about `more` of the submaps that the fewest constraints separate from them."""
    found = list(dict.fromkeys(seeds))
    seen, most = set(found), len(found) + more
    for submap in found:  # it grows meanwhile
        if len(found) >= most:
            break
        for constraint in graph.incident[submap]:
            other = constraint.other(submap)
            if other not in seen and other not in without:
                seen.add(other)
                found.append(other)
    return found


def components(graph: SubmapGraph, seeds: Iterable[int], without: Container[int] = ()) -> list[list[int]]:
    """Returns the connected parts that hold the seeds, once the submaps `without` are left out."""
    found: list[list[int]] = []
    seen: set[int] = set()
    for seed in seeds:
        if seed not in seen:
            found.append(neighbourhood(graph, [seed], math.inf, without))
            seen.update(found[-1])
    return found
