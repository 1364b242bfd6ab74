"""Chooses the keyframes that better or newer ones have made redundant."""

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from loopline_graph.submaps.records import RigidSubmap
from loopline_graph.submaps.structure import SubmapGraph
from loopline_graph.upkeep.coverage import Coverage, PosedCloud, measure_coverage
from loopline_graph.upkeep.judging import RunJudge
from loopline_graph.upkeep.nearby import NearbyKeyframes
from loopline_graph.upkeep.thresholds import COVERAGE, PRUNING
from loopline_shared.store.cloud_cache import CloudCache


class Pruner:
    """Works out one upkeep's choice. docs/upkeep.md gives the rules."""

    def __init__(self, graph: SubmapGraph, nearby: NearbyKeyframes, judge: RunJudge, clouds: CloudCache) -> None:
        self._graph, self._log = graph, graph.log
        self._nearby, self._judge, self._clouds = nearby, judge, clouds
        self._displaced: dict[int, bool] = {}  # by node: whether it could stay as a reference

    def redundant(self, stretches: Iterable[Sequence[int]]) -> set[int]:
        """Returns the nodes to remove around these stretches, each of one run, which upkeep has not seen before."""
        graph = self._graph
        near = {node for stretch in stretches for nodes in self._at_same_place(stretch) for node in nodes}
        submaps = {submap.id: submap for submap in map(graph.submap_of, near)}
        contested = {}
        for submap in filter(self._may_go, submaps.values()):
            neighbours = self._at_same_place(submap.nodes)
            if all(self._has_rival(*pair) for pair in zip(submap.nodes, neighbours, strict=True)):
                contested[submap.id] = neighbours
        # The best go first, so that nothing is displaced by a keyframe that goes itself.
        for each in sorted(
            contested, key=lambda each: (self._judge.is_bad(graph.run_of(submaps[each].nodes[0])), -each)
        ):
            self._try_to_displace(submaps[each], contested[each])
        return self._displaced.keys() - self._references()

    def _at_same_place(self, nodes: Sequence[int]) -> list[list[int]]:
        record = self._log.records[self._log.run_id(nodes[0])]
        step = record.travel / record.keyframes
        radii = np.maximum(PRUNING.same_place * self._log.range_scales(nodes), PRUNING.same_place_steps * step)
        return self._nearby.around(nodes, radii)

    def _may_go(self, submap: RigidSubmap) -> bool:
        if submap.run_id in self._judge.ended:
            return True
        newest = self._graph.runs[submap.run_id].newest
        return self._log.index(newest) - self._log.index(submap.nodes[-1]) > PRUNING.newest_kept

    def _has_rival(self, node: int, neighbours: Sequence[int]) -> bool:
        """Tells, without asking for a verdict, whether anything at the node's place might displace it."""
        run_id = self._log.run_id(node)
        others = {self._log.run_id(each) for each in neighbours} - {run_id}
        own = [each for each in neighbours if each > node and self._log.run_id(each) == run_id]
        return bool(others & self._judge.ended) or len(self._later_passes(node, own)) >= PRUNING.own_passes

    def _try_to_displace(self, submap: RigidSubmap, neighbours: Sequence[Sequence[int]]) -> None:
        """A submap gives way only as a whole, so that a crossing does not cut a hole in a run."""
        displacers = [self._displacers(*pair) for pair in zip(submap.nodes, neighbours, strict=True)]
        if not all(displacers):
            return
        if self._judge.is_bad(self._graph.runs[submap.run_id]):  # its points may lie anywhere, and show nothing
            self._displaced |= dict.fromkeys(submap.nodes, False)
            return
        viewers = sorted({node for nodes in displacers for node in nodes})
        older = self._posed(submap.nodes)
        newer = self._posed(viewers[:: math.ceil(len(viewers) / COVERAGE.most_viewers)])
        coverage = measure_coverage(older, newer, float(self._log.range_scales(submap.nodes).max()))
        for node, cloud, covered in zip(submap.nodes, older, coverage, strict=True):
            if covered.is_replaceable:
                self._displaced[node] = _is_current(cloud, covered)

    def _displacers(self, node: int, neighbours: Sequence[int]) -> list[int]:
        """Returns the keyframes at the node's place that make it redundant, if there are enough."""
        graph, judge, run = self._graph, self._judge, self._graph.run_of(node)
        staying = [each for each in neighbours if each not in self._displaced]
        rivals = [each for each in staying if graph.run_of(each) is not run and (each > node or judge.is_bad(run))]
        if better := [each for each in rivals if judge.is_good(graph.run_of(each))]:
            return better
        own = [each for each in staying if each > node and graph.run_of(each) is run]
        if len(self._later_passes(node, own)) < PRUNING.own_passes:
            return []
        passes = self._later_passes(node, [each for each in own if judge.is_sound(each)])
        return passes[-1] if len(passes) >= PRUNING.own_passes else []

    def _later_passes(self, node: int, later: Sequence[int]) -> list[list[int]]:
        """Sorts later keyframes of the node's run, at its place, into passes, and leaves out the node's own."""
        log, passes = self._log, [[node]]
        for each in later:
            first = passes[-1][0]
            has_left = log.travel(each) - log.travel(first) > PRUNING.pass_travel
            if has_left or log.stamp(each) - log.stamp(first) > PRUNING.pass_time:
                passes.append([])
            passes[-1].append(each)
        return passes[1:]

    def _references(self) -> Iterator[int]:
        """Yields a sparse few of the oldest displaced keyframes. Later passes tie to them, so the map cannot creep."""
        kept: set[int] = set()
        for node in sorted(node for node, is_current in self._displaced.items() if is_current):
            radius = PRUNING.reference_spacing * self._log.range_scales([node])
            if kept.isdisjoint(self._nearby.around([node], radius)[0]):
                kept.add(node)
                yield node

    def _posed(self, nodes: Sequence[int]) -> list[PosedCloud]:
        poses = self._log.column("corrected", nodes)
        return [PosedCloud(cloud.points, pose) for cloud, pose in zip(self._clouds.get(nodes), poses, strict=True)]


def _is_current(cloud: PosedCloud, coverage: Coverage) -> bool:
    return len(cloud.points) > 0 and coverage.gone < PRUNING.reference_change
