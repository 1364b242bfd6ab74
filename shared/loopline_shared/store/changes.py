"""Describes what makes the graph optimizer work on a map, and what it then writes in one transaction."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from loopline_shared.messages import Correction, Edition, IndexBlock, PoseBlock, RetiredScans, Solution, Visit


class MapCounts(NamedTuple):
    """Counts all that can give a map's graph work to do."""

    ended_runs: int
    nodes: int
    vetoes: int
    deletions: int


class EditionChanges(NamedTuple):
    """Holds a new edition with all that goes with it, so that a kill leaves either the old map or the new one."""

    edition: Edition
    index_blocks: Mapping[int, IndexBlock | None]  # by number; None deletes one
    checkpoint: Mapping[str, bytes | None]  # the graph's own records, by name; None deletes one
    removed_nodes: Sequence[int] = ()
    retired: Mapping[int, RetiredScans | None] = {}  # by id; None deletes one
    visits: Sequence[Visit] = ()
    removed_runs: Sequence[str] = ()  # of which nothing is left
    deletions: Sequence[str] = ()  # the requests to delete a run that this fulfils


class Changes(NamedTuple):
    """Holds a solution, with the pose blocks and corrections that differ from the last one's."""

    solution: Solution
    poses: Mapping[int, PoseBlock | None]  # by number; None deletes one
    corrections: Sequence[Correction]
    edition: EditionChanges | None = None
