"""Carries out one upkeep of a map: deletions, verdicts, pruning and retention."""

import bisect
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence, Set
from typing import NamedTuple, Protocol

import numpy as np

from loopline_graph.optimizer import Optimizer
from loopline_graph.submaps.records import RunState
from loopline_graph.submaps.removal import drop_run, fold_keyframes
from loopline_graph.upkeep.history import HistoryKeeper
from loopline_graph.upkeep.judging import RunJudge
from loopline_graph.upkeep.nearby import NearbyKeyframes
from loopline_graph.upkeep.pruning import Pruner
from loopline_graph.upkeep.reported_changes import current_changes
from loopline_graph.upkeep.thresholds import JUDGING, PRUNING
from loopline_shared.arrays import Array
from loopline_shared.config.settings import MapSettings
from loopline_shared.geometry.se3 import invert
from loopline_shared.messages import Cloud, EndOfRun, History, Visit
from loopline_shared.messages.backend import MAP_FRAME
from loopline_shared.messages.editions import NO_ANCHOR, OWN_VISIT_AGE
from loopline_shared.store.cloud_cache import CloudCache
from loopline_shared.store.scan_poses import ScanSource


class UpkeepSource(ScanSource, Protocol):
    """Gives the stored records that upkeep reads."""

    def clouds(self, nodes: Sequence[int]) -> list[Cloud | None]: ...


class UnseenStretch(NamedTuple):
    """Holds the keyframes of a run that upkeep has still to see: all of them, once it has ended."""

    run: RunState
    nodes: list[int]


class Upkeep:
    """Changes the graph and its log, and collects what the next edition must write. Make one for each edition."""

    def __init__(
        self, settings: MapSettings, optimizer: Optimizer, source: UpkeepSource, ends: Mapping[str, EndOfRun]
    ) -> None:
        """`ends` are of the runs whose keyframes are all in the graph."""
        self._settings, self._optimizer, self._source, self._ends = settings, optimizer, source, ends
        self._graph, self._log = optimizer.graph, optimizer.graph.log
        self.history = HistoryKeeper(self._log.edition.history if self._log.edition else History.empty())
        self.removed_nodes: list[int] = []
        self.removed_mapped = 0  # how many of those were part of the map
        self.removed_runs: list[str] = []
        self.visits: list[Visit] = []

    def delete(self, run_ids: Collection[str]) -> None:
        """Takes runs out of the map with all that they measured, and solves what is left."""
        self.history.forget_runs(run_ids)
        for run_id in sorted(run_ids):
            nodes = set(self._log.runs.get(run_id, ()))
            gone = self._anchors_among(nodes)
            groups = drop_run(self._graph, run_id) if run_id in self._graph.runs else []
            self._remove(nodes)
            self._forget_run(run_id)
            self._move_anchors(gone)
            if groups:
                self._graph.heal(groups)

    def distrust_bad_runs(self) -> bool:
        """Loosens the newly ended runs that are not good, where a good one is, and tells whether there were any."""
        graph, judge = self._graph, self._judge()
        ended = [stretch.run for stretch in self._stretches(judge) if stretch.run.run_id in judge.ended]
        found = False
        for name in sorted({run.group for run in ended}):
            runs = graph.runs_in(graph.head.groups[name])
            bad = [run for run in runs if not run.is_distrusted and judge.is_bad(run)] if len(runs) > 1 else []
            if bad and any(judge.is_good(run) for run in runs):
                found = True
                for run in bad:
                    run.is_distrusted = True
        return found

    def prune(self) -> None:
        """Removes redundant keyframes, and notes the visits that correct older ones. The index must be up to date."""
        judge, redundant = self._judge(), set()
        stretches = self._stretches(judge)
        if self._settings.prune and stretches:
            nearby = NearbyKeyframes(self._log, self._optimizer.placement())
            self.visits = [visit for stretch in stretches for visit in self._visits(stretch, nearby, judge)]
            pruner = Pruner(self._graph, nearby, judge, CloudCache(self._source.clouds))
            redundant = pruner.redundant(stretch.nodes for stretch in stretches)
        for run, _ in stretches:
            run.upkept_to, run.is_closed = self._log.end, run.run_id in judge.ended
        changes = [node for localizer in self._optimizer.localizers.values() for node in localizer.changes]
        still_shown = current_changes(changes, self._log, self._optimizer.placement())
        self._retire(redundant, set(self._spent_guests(judge)) - still_shown)
        self._expire(judge)

    def _judge(self) -> RunJudge:
        return RunJudge(self._graph, self._optimizer.placement(), self._ends, self._source.clouds)

    def _stretches(self, judge: RunJudge) -> list[UnseenStretch]:
        found = []
        for run in self._graph.runs.values():
            nodes = self._log.runs.get(run.run_id, [])
            first = 0 if run.run_id in judge.ended and not run.is_closed else bisect.bisect_left(nodes, run.upkept_to)
            if first < len(nodes):
                found.append(UnseenStretch(run, nodes[first:]))
        return found

    def _visits(self, stretch: UnseenStretch, nearby: NearbyKeyframes, judge: RunJudge) -> Iterator[Visit]:
        """Yields a sound stretch's visits: to the old keyframes of its own run, and to those of others."""
        log, run = self._log, stretch.run

        def may_correct(node: int, older: int, *, of_others: bool) -> bool:
            if log.run_id(older) == run.run_id:
                return not of_others and log.stamp(node) - log.stamp(older) > OWN_VISIT_AGE
            return of_others and older < node

        unseen = stretch.nodes[bisect.bisect_left(stretch.nodes, run.upkept_to) :]
        for of_others, nodes in ((False, unseen), (True, stretch.nodes if run.run_id in judge.ended else [])):
            sample = nodes[:: JUDGING.visit_stride]
            around = nearby.around(sample, JUDGING.visit_radius * log.range_scales(sample)) if sample else []
            pairs = ((node, each) for node, near in zip(sample, around, strict=True) for each in near)
            if any(may_correct(*pair, of_others=of_others) for pair in pairs) and all(map(judge.is_sound, sample)):
                ids = log.records[run.run_id].ids
                yield Visit(**ids, first_node=nodes[0], end_node=nodes[-1] + 1, corrects_others=of_others)

    def _spent_guests(self, judge: RunJudge) -> Iterator[int]:
        """Yields the keyframes of localization-only runs that nothing needs. An ended run's stay for one edition."""
        for run_id, localizer in self._optimizer.localizers.items():
            nodes = self._log.runs.get(run_id, [])
            if localizer.is_closed:
                yield from nodes
            elif run_id not in judge.ended:
                yield from nodes[: -PRUNING.newest_kept]
            localizer.is_closed = run_id in judge.ended

    def _retire(self, redundant: Set[int], spent: Set[int]) -> None:
        if not (nodes := {*redundant, *spent}):
            return
        graph, placement = self._graph, self._optimizer.placement()
        self.history.retire(graph, placement, self._source, nodes)
        gone = self._anchors_among(nodes)
        for run in graph.runs.values():
            if run.newest in nodes:
                run.group_from_odom = graph.pose(run.newest) @ invert(self._log.odom(run.newest))
        fold_keyframes(graph, redundant)
        self._remove(nodes)
        self._move_anchors(gone)

    def _expire(self, judge: RunJudge) -> None:
        localizing: dict[str, set[str]] = defaultdict(set)  # by robot
        for run_id in self._optimizer.localizers:
            localizing[self._log.records[run_id].robot].add(run_id)
        for run_ids in localizing.values():
            self.history.expire(self._settings.localized_scans, run_ids)
        self.history.expire(self._settings.trajectory_scans)
        remembered = {entry.run_id for entry in self.history.entries} | self._log.runs.keys()
        for run_id in [each for each in self._log.records if each in judge.ended and each not in remembered]:
            if run_id in self._graph.runs:
                drop_run(self._graph, run_id)
            self._forget_run(run_id)

    def _remove(self, nodes: Set[int]) -> None:
        self.removed_nodes += sorted(nodes)
        self.removed_mapped += sum(not self._log.is_guest(node) for node in nodes)
        self._log.remove(nodes)
        for localizer in self._optimizer.localizers.values():
            localizer.forget_removed(self._log)

    def _forget_run(self, run_id: str) -> None:
        self.removed_runs.append(run_id)
        self._log.records.pop(run_id, None)
        self._optimizer.localizers.pop(run_id, None)
        gnss = self._graph.head.gnss
        for by_run in (gnss.newest_stamp, gnss.newest_altitude_stamp, gnss.residuals):
            by_run.pop(run_id, None)

    def _anchors_among(self, nodes: Set[int]) -> dict[int, Array]:
        """Returns the poses (4, 4) of those of `nodes` on which a stretch of history or a localizer's match hangs."""
        entries, placement = self.history.entries, self._optimizer.placement()
        matches = [each for run in self._optimizer.localizers.values() for each in (*run.confirmed, *run.unconfirmed)]
        anchors = sorted(({entry.anchor for entry in entries} | {match.anchor for match in matches}) & nodes)
        return dict(zip(anchors, placement.poses_of(anchors), strict=True)) | {NO_ANCHOR: np.eye(4)}

    def _move_anchors(self, gone: Mapping[int, Array]) -> None:
        """Hangs whatever hung on the nodes `gone`, which had those poses (4, 4), on the nearest that remain."""
        placement = self._optimizer.placement()
        nearby = NearbyKeyframes(self._log, placement)

        def moved(frame: str, place: Array, pose: Array) -> tuple[int, Array]:
            heir = nearby.nearest(frame, place[:3, 3])
            return (NO_ANCHOR, pose) if heir is None else (heir, invert(placement.poses_of([heir])[0]) @ pose)

        for at, entry in enumerate(self.history.entries):
            if entry.anchor in gone:
                origin = gone[entry.anchor] @ entry.anchor_from_origin
                anchor, anchor_from_origin = moved(placement.frame_of(entry.run_id), origin, origin)
                self.history.entries[at] = entry._replace(anchor=anchor, anchor_from_origin=anchor_from_origin)
        for localizer in self._optimizer.localizers.values():
            for match in (*localizer.confirmed, *localizer.unconfirmed):
                if match.anchor in gone:
                    place = gone[match.anchor]
                    match.anchor, match.anchor_from_odom = moved(MAP_FRAME, place, place @ match.anchor_from_odom)
            if any(match.anchor == NO_ANCHOR for match in (*localizer.confirmed, *localizer.unconfirmed)):
                localizer.confirmed, localizer.unconfirmed, localizer.is_localized = [], [], False
