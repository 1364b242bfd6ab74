"""Follows each map's keyframes, loops and vetoes, and publishes the solution. A restart rebuilds it from Redis."""

import time

from loopline_graph.graph import Optimizer
from loopline_graph.publication import Publication, corrections
from loopline_shared.messages import Solution
from loopline_shared.runtime import Runtime
from loopline_shared.store import MapStore, Store, StoreUnavailable, keep_serving

_REST_SECONDS = 0.2


def serve(runtime: Runtime) -> None:
    store = Store(runtime.settings.network.redis)
    followers: dict[str, _Follower] = {}

    def step() -> None:
        for name in store.map_names():
            if name not in followers:
                followers[name] = _Follower(runtime, store.map(name))
            followers[name].step()
        runtime.counters["keyframes"] = sum(len(follower.optimizer.log) for follower in followers.values())
        runtime.stopping.wait(_REST_SECONDS)

    keep_serving(runtime, store, step)


class _Follower:
    def __init__(self, runtime: Runtime, records: MapStore) -> None:
        self._runtime, self._records = runtime, records
        self.optimizer = Optimizer(runtime.settings)
        self._publication = Publication(records.name)
        self._cursor = b"0"
        self._published = records.solution()

    def step(self) -> None:
        records, optimizer, before = self._records, self.optimizer, self._published
        ends = records.ended_runs()  # read first: a run's end is stored after all its keyframes
        nodes, searches, vetoes = records.node_count(), records.search_count(), records.vetoes()
        if before and (nodes, searches, len(vetoes), len(ends)) == (
            before.nodes,
            before.searched,
            before.vetoes,
            before.ended_runs,
        ):
            return
        began = time.thread_time()
        optimizer.set_vetoes(vetoes)
        optimizer.add_keyframes(records.keyframes(len(optimizer.log)))
        found, self._cursor = records.searches(self._cursor)
        optimizer.add_searches(found)
        ended_runs = before.ended_runs if before else 0
        complete = optimizer.searched == len(optimizer.log) or not self._runtime.settings.loops.enabled
        if complete and (len(ends) > ended_runs or optimizer.log.runs.keys() <= ends.keys()):
            optimizer.finish()
            ended_runs = len(ends)
        progress = (len(optimizer.log), optimizer.searched, len(vetoes), ended_runs)
        if not before or progress != (before.nodes, before.searched, before.vetoes, before.ended_runs):
            self._publish(len(vetoes), ended_runs)
        self._runtime.counters["solve_seconds"] += time.thread_time() - began

    def _publish(self, vetoes: int, ended_runs: int) -> None:
        optimizer, version = self.optimizer, self._published.version + 1 if self._published else 1
        poses = optimizer.poses()
        blocks = self._publication.changed_blocks(poses, version)
        solution = Solution(
            map=self._records.name,
            version=version,
            nodes=len(poses),
            searched=optimizer.searched,
            vetoes=vetoes,
            ended_runs=ended_runs,
            block_versions=self._publication.block_versions,
            rejected=optimizer.rejected,
        )
        try:
            self._records.publish(solution, blocks, corrections(optimizer.log, poses))
        except StoreUnavailable:
            self._publication = Publication(self._records.name)  # what was written is unknown, so write it all again
            raise
        self._published = solution
