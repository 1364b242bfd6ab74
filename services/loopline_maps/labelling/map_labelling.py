"""Keeps one map's labels up to date: new keyframes get theirs, and later visits correct those of older ones."""

from collections import deque
from collections.abc import Iterator
from typing import Protocol

from loopline_maps.labelling.labeller import Labeller, LabelStore
from loopline_shared.messages import Visit
from loopline_shared.store.map_view import MapSource, MapView


class LabellingRecords(LabelStore, MapSource, Protocol):
    """Gives the stored records of one map that labelling reads and writes."""

    def ended_run_ids(self) -> set[str]: ...
    def visits(self) -> list[Visit]: ...
    def forget_visit(self, visit: Visit) -> None: ...


class MapLabelling:
    """Does the work in small steps. Its caller may stop after any of them, and call `work` again later."""

    def __init__(self, records: LabellingRecords) -> None:
        self._records = records
        self.view = MapView(records)
        self._labeller = Labeller(self.view.log, records)
        self._uncorrected: dict[Visit, deque[int]] = {}  # the nodes that each visit has still to correct

    def work(self, *, to_the_end: bool = False) -> Iterator[int]:
        """Yields each node that it has worked on. With `to_the_end`, runs that go on are taken for ended."""
        ended, visits = self._records.ended_run_ids(), self._records.visits()  # first, so that the view has their nodes
        log = self.view.log
        if visits or to_the_end:
            self.view.refresh()
        else:  # labels need no poses from the graph
            log.follow(self._records)
        yield from self._labeller.work(to_the_end=log.runs if to_the_end else ended | log.abandoned_runs())
        for visit in visits:
            from loopline_maps.labelling.changes import ChangeRemoval  # SciPy is slow to import, and visits are rare

            removal = ChangeRemoval(self.view, self._records, visit)
            if visit not in self._uncorrected:
                self._uncorrected[visit] = deque(removal.older_nodes())
            while nodes := self._uncorrected[visit]:
                removal.correct(nodes[0])
                yield nodes.popleft()
            self._records.forget_visit(visit)
            del self._uncorrected[visit]
