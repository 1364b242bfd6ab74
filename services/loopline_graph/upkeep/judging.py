"""Judges which runs, and which stretches of runs that go on, are good enough to replace anything."""

from collections.abc import Mapping, Sequence

from loopline_graph.publishing.placement import Placement
from loopline_graph.submaps.records import RunState
from loopline_graph.submaps.structure import SubmapGraph
from loopline_graph.upkeep.thresholds import JUDGING
from loopline_shared.judging.map_checks import check_map
from loopline_shared.messages import EndOfRun
from loopline_shared.messages.editions import ROUND_NODES
from loopline_shared.store.cloud_cache import Fetch


class RunJudge:
    """Gives verdicts when they are first asked for, since most runs meet no other and need none."""

    def __init__(self, graph: SubmapGraph, placement: Placement, ends: Mapping[str, EndOfRun], fetch: Fetch) -> None:
        self._graph, self._placement, self._ends, self._fetch = graph, placement, ends, fetch
        self.ended = ends.keys() | graph.log.abandoned_runs()
        self._rounds: dict[tuple[str, int], bool] = {}

    def is_good(self, run: RunState) -> bool:
        """Tells whether the run has ended, and neither its robot nor its map shows a problem."""
        if run.run_id not in self.ended:
            return False
        if run.is_good is None:
            nodes, end = self._graph.log.runs.get(run.run_id, []), self._ends.get(run.run_id)
            run.problems = check_map(self._graph.log, nodes, self._placement.poses_of(nodes), self._fetch)
            was_tracked = end.input_ended and not end.problems if end else self._was_tracked(nodes)
            run.is_good = was_tracked and not run.problems
        return run.is_good

    def is_bad(self, run: RunState) -> bool:
        return run.run_id in self.ended and not self.is_good(run)

    def is_sound(self, node: int) -> bool:
        """Tells whether a keyframe's run is good or, while it goes on, its part of the keyframe's round."""
        log, run = self._graph.log, self._graph.run_of(node)
        if run.run_id in self.ended:
            return self.is_good(run)
        key = run.run_id, node // ROUND_NODES
        if key not in self._rounds:
            first, end = log.slots([key[1] * ROUND_NODES, (key[1] + 1) * ROUND_NODES])
            nodes = [each for each in log.nodes[first:end].tolist() if log.run_id(each) == run.run_id]
            poses = self._placement.poses_of(nodes)
            self._rounds[key] = self._was_tracked(nodes) and not check_map(
                log, nodes, poses, self._fetch, JUDGING.windows
            )
        return self._rounds[key]

    def _was_tracked(self, nodes: Sequence[int]) -> bool:
        log = self._graph.log
        untracked = sum(log[node].degenerate_scans + log[node].coasting_scans for node in nodes)
        return bool(untracked <= JUDGING.most_untracked * log.column("scans", nodes).sum())
