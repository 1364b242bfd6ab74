"""The server's work on one map, in this process and in a fixed order, on a real store."""

from contextlib import suppress

import numpy as np

from loopline_graph.follower import MapFollower, is_up_to_date
from loopline_loops.detector import Detector
from loopline_loops.recognition.corrected_poses import NotReady
from loopline_maps.exports.assembly import map_blocks
from loopline_maps.labelling.map_labelling import MapLabelling
from loopline_maps.map_points import MapPoints
from loopline_shared.config.settings import Settings
from loopline_shared.messages import Upload
from loopline_shared.store.map_view import MapView
from loopline_shared.store.redis import Store
from support.city import end_of, true_searches


class Server:
    def __init__(self, url, replicas=1, restarts=False, **changes):
        """With `restarts`, the graph is made anew after each of its steps that wrote an edition."""
        self.settings, self.store, self._restarts = Settings().changed(changes), Store(url), restarts
        self.records = self.store.map("default")
        self.follower = MapFollower(self.settings, self.records)
        self._detectors = [Detector(self.settings.loops, self.records) for _ in range(replicas)]
        self._view, self._jobs, self._rng = MapView(self.records), [], np.random.default_rng(0)
        self.keyframes, self.truth = [], np.zeros((0, 4, 4))  # by node

    @property
    def graph(self):
        return self.follower.optimizer.graph

    @property
    def view(self):
        return self._view.refresh()

    def add(self, keyframes, truth, ends=True, detects=False, **end):
        """Stores keyframes and does all the work. Unless it `detects`, loops come from the truth."""
        keyframes, first = list(keyframes), len(self.keyframes)
        self.keyframes += [each.without_cloud() for each in keyframes]
        self.truth = np.concatenate([self.truth, truth])
        self.store.write([Upload(batch=0, keyframes=keyframes, ends=[end_of(keyframes[-1], **end)] * ends)])
        if detects:
            self._jobs += range(first, len(self.keyframes))
        else:
            for search in list(true_searches(self.keyframes, self.truth))[first:]:
                self.records.add_search(search)
        return self.work()

    def work(self):
        while not is_up_to_date(self.follower.solution, counts := self.records.counts()):
            edition = self.records.edition_number()
            self.follower.step(counts)
            if self._restarts and self.records.edition_number() != edition:
                self.follower = MapFollower(self.settings, self.records)
            self._search()
        return self.view

    def points(self):
        """The map's, once all labelling is done."""
        list(MapLabelling(self.records).work(to_the_end=True))
        return np.concatenate(list(map_blocks(MapPoints(self.view, remove_moving=True), "map", 0.1)))[:, :3]

    def _search(self):
        """Several replicas take the next jobs in any order."""
        jobs = self._jobs[:100]
        for node in self._rng.permutation(jobs).tolist() if len(self._detectors) > 1 else jobs:
            detector = self._detectors[self._rng.integers(len(self._detectors))]
            with suppress(NotReady):
                assert self.records.add_search(detector.search(node), detector.edition)
                self._jobs.remove(node)
