"""Works out what must be written for the store to show the graph as it stands."""

from collections.abc import Collection, Iterable

import numpy as np

from loopline_graph.optimizer import Optimizer
from loopline_graph.publishing.placement import Placement
from loopline_graph.publishing.thresholds import PUBLICATION
from loopline_graph.upkeep.upkeep import Upkeep
from loopline_shared.arrays import Array
from loopline_shared.messages import Correction, Edition, IndexBlock, PoseBlock, RunRecord, Solution
from loopline_shared.messages.backend import BLOCK_NODES
from loopline_shared.store.changes import Changes, EditionChanges

_LEAST_CHANGE = np.array([PUBLICATION.least_rotation] * 3 + [PUBLICATION.least_translation])  # by column of a pose


class Publication:
    """Remembers what was written for one map, so that only the blocks that have changed are worked out and written."""

    def __init__(self, map_name: str, optimizer: Optimizer, published: Solution | None) -> None:
        self._map, self._optimizer, self._log = map_name, optimizer, optimizer.graph.log
        self.solution = published
        self._written: dict[int, PoseBlock] = {}
        self._corrections: dict[str, Correction] = {}
        self._origin = optimizer.placement().output_from_enu
        self._seen_to = self._log.end
        self._stale_poses: set[int] = set()  # blocks that may have changed since the last solution
        self._stale_index: set[int] = set()  # the same, since the log's corrected poses were last brought up to date
        self._changed_index: set[int] = set()  # blocks that the next edition must write
        self._has_map_changed = False

    def update_index(self) -> None:
        """Brings the log's corrected poses up to date."""
        placement, log = self._look(), self._log
        covered = log.edition.nodes if log.edition else 0
        for number in self._stale_index:
            rows = self._rows_of(number)
            poses, corrected = placement.poses_of(log.nodes[rows]), log.column("corrected")[rows]
            is_new = (number + 1) * BLOCK_NODES > covered
            if is_new or (np.abs(poses - corrected) > PUBLICATION.index_tolerance * _LEAST_CHANGE).any():
                corrected[:] = poses
                self._changed_index.add(number)
        self._stale_index = set()

    def changes(self, ended_runs: int, upkeep: Upkeep | None = None, deletions: Collection[str] = ()) -> Changes:
        """Returns the next solution, with the next edition if there has been an `upkeep`."""
        edition = self._next_edition(upkeep, deletions) if upkeep else None
        placement, graph, before = self._look(), self._optimizer.graph, self.solution
        version = before.version + 1 if before else 1
        blocks = self._changed_poses(placement)
        located = {
            run_id: each for run_id, each in self._optimizer.localizers.items() if each.first_localized is not None
        }
        self.solution = Solution(
            map=self._map,
            version=version,
            revision=version if self._has_map_changed or not before else before.revision,
            is_settled=graph.head.is_settled,
            located={run_id: each.first_localized or 0 for run_id, each in located.items()},
            located_at={run_id: each.first_localized_at for run_id, each in located.items()},
            edition=self._log.edition.number if self._log.edition else 0,
            nodes=self._log.end,
            vetoes=len(graph.head.vetoes),
            ended_runs=ended_runs,
            blocks=_versions(before.blocks if before else None, blocks.items(), version),
            georeference=placement.georeference,
            warnings=self._optimizer.warnings,
            rejected=graph.rejected,
        )
        self._has_map_changed = False
        return Changes(self.solution, blocks, self._changed_corrections(placement), edition)

    def _look(self) -> Placement:
        """Notes which blocks the graph's changes have reached, and returns its placement."""
        graph, log, placement = self._optimizer.graph, self._log, self._optimizer.placement()
        moved = [graph.submaps[each] for each in graph.unpublished if each in graph.submaps]
        # A keyframe is blended from its own submap and the next, so the submap before a moved one moves too.
        nodes = [node for submap in moved for node in (*submap.nodes, *self._before(submap.run_id, submap.id))]
        if not np.array_equal(placement.output_from_enu, self._origin):
            nodes = log.nodes.tolist()
        self._has_map_changed |= bool(nodes)
        for run_id in self._optimizer.localizers.keys() & log.runs.keys():
            if nodes or log.runs[run_id][-1] >= self._seen_to:
                nodes += log.runs[run_id]
        self._mark(nodes)
        graph.unpublished.clear()
        self._origin, self._seen_to = placement.output_from_enu, log.end
        return placement

    def _before(self, run_id: str, submap: int) -> list[int]:
        earlier = self._optimizer.graph.submap_before(run_id, submap)
        return earlier.nodes if earlier else []

    def _mark(self, nodes: Iterable[int]) -> set[int]:
        numbers = {node // BLOCK_NODES for node in nodes}
        self._stale_poses |= numbers
        self._stale_index |= numbers
        return numbers

    def _rows_of(self, block: int) -> slice:
        return slice(*self._log.slots([block * BLOCK_NODES, (block + 1) * BLOCK_NODES]))

    def _changed_poses(self, placement: Placement) -> dict[int, PoseBlock | None]:
        changed: dict[int, PoseBlock | None] = {}
        for number in sorted(self._stale_poses):
            nodes = self._log.nodes[self._rows_of(number)].copy()
            poses, before = placement.poses_of(nodes), self._written.get(number)
            if not len(nodes):
                changed[number] = None
                self._written.pop(number, None)
            elif not (before and np.array_equal(before.nodes, nodes) and _are_same(before.map_from_lidar, poses)):
                block = PoseBlock(map=self._map, first_node=number * BLOCK_NODES, nodes=nodes, map_from_lidar=poses)
                changed[number] = self._written[number] = block
        self._stale_poses = set()
        return changed

    def _changed_corrections(self, placement: Placement) -> list[Correction]:
        """A robot takes a correction's age for that of its pose, so those of runs that go on are always renewed."""
        before, self._corrections = self._corrections, {each.run_id: each for each in placement.corrections}
        return [
            each
            for run_id, each in self._corrections.items()
            if not (self._is_closed(run_id) and run_id in before and _is_unchanged(before[run_id], each))
        ]

    def _is_closed(self, run_id: str) -> bool:
        return (self._optimizer.graph.runs.get(run_id) or self._optimizer.localizers[run_id]).is_closed

    def _next_edition(self, upkeep: Upkeep, deletions: Collection[str]) -> EditionChanges:
        log, before = self._log, self._log.edition
        self._changed_index |= self._mark(upkeep.removed_nodes)
        self._has_map_changed |= upkeep.removed_mapped > 0
        self.update_index()
        number = before.number + 1 if before else 1
        index: dict[int, IndexBlock | None] = {block: log.block(block) for block in sorted(self._changed_index)}
        self._changed_index = set()
        placement = self._optimizer.placement()
        log.edition = Edition(
            map=self._map,
            number=number,
            nodes=log.end,
            blocks=_versions(before.blocks if before else None, index.items(), number),
            runs=[self._completed(record, placement) for record in log.records.values()],
            removed=(before.removed if before else 0) + upkeep.removed_mapped,
            history=upkeep.history.history(),
        )
        return EditionChanges(
            edition=log.edition,
            index_blocks=index,
            checkpoint=self._optimizer.checkpoint(),
            removed_nodes=upkeep.removed_nodes,
            retired=upkeep.history.changed,
            visits=upkeep.visits,
            removed_runs=upkeep.removed_runs,
            deletions=list(deletions),
        )

    def _completed(self, record: RunRecord, placement: Placement) -> RunRecord:
        run = self._optimizer.graph.runs.get(record.run_id)
        learnt = {"drift_scale": run.drift_scale, "problems": run.problems} if run else {}
        return record.model_copy(update={"frame": placement.frame_of(record.run_id)} | learnt)


def _versions(before: Array | None, changed: Iterable[tuple[int, object]], version: int) -> Array:
    """Returns the rows (B, 2) of number and version, once the `changed` blocks are written, or deleted if None."""
    versions = {} if before is None else dict(before.tolist())
    for number, block in changed:
        versions[number] = version if block else None
    return np.reshape([row for row in sorted(versions.items()) if row[1]], (-1, 2))


def _are_same(before: Array, after: Array) -> bool:
    return bool((np.abs(after - before) <= _LEAST_CHANGE).all())


def _is_unchanged(before: Correction, after: Correction) -> bool:
    is_in_same_frame = (before.frame, before.georeference) == (after.frame, after.georeference)
    return is_in_same_frame and np.array_equal(before.map_from_odom, after.map_from_odom)
