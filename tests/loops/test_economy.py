"""The work that a detector spares itself, and that nothing depends on it."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from support.records import keyframe
from support.slam import Records

from loopline_loops.alignment.fine import align_finely
from loopline_loops.detector import Detector
from loopline_loops.recognition.corrected_poses import NotReady
from loopline_loops.submaps import Submap
from loopline_loops.thresholds import CORRECTION
from loopline_loops.verification import measure_quality
from loopline_shared.config.settings import LoopSettings
from loopline_shared.store.cloud_cache import NodeCache


def counted(records, calls, name):
    read = getattr(records, name)
    setattr(records, name, lambda nodes: (calls.update({name: bool(nodes)}), read(nodes))[1])


def room(seed, half_side):
    points = np.random.default_rng(seed).uniform(-1, 1, (20_000, 3))
    return points * half_side / np.abs(points).max(axis=1, keepdims=True)


def test_a_backlog_is_read_in_few_round_trips():
    records, calls = Records([keyframe(index) for index in range(64)]), Counter()
    for name in ("clouds", "descriptors", "searches"):
        counted(records, calls, name)
    detector = Detector(LoopSettings(), records)
    for node in range(64):
        records.add_search(detector.search(node))
    assert calls["clouds"] <= 8
    assert calls["searches"] <= 4
    assert calls["descriptors"] == 0
    assert detector.places.best_matches(63, records.descriptors([63])[0].values, 30, lambda _: True)


def test_a_search_waits_for_those_behind_the_lag_and_for_no_later_ones():
    records = Records([keyframe(index) for index in range(41)])
    first, second = Detector(LoopSettings(), records), Detector(LoopSettings(), records)
    for node in range(40 - CORRECTION.lag):
        records.add_search(first.search(node))
    with pytest.raises(NotReady):
        second.search(40)
    records.add_search(first.search(40 - CORRECTION.lag))
    assert second.search(40).node == 40


def test_a_fetch_may_fill_the_cache_that_it_serves():
    def fetch(nodes):
        for node in nodes:
            cache.put(node, -node)
        return [-node for node in nodes]

    cache = NodeCache(fetch, most=2)
    cache.put(1, -1)
    assert cache.get([1, 2, 3, 4]) == [-1, -2, -3, -4]


def test_traffic_is_looked_for_only_where_conflicts_matter():
    walls, van = room(0, 8.0), room(1, 0.7)[:1500] + np.array([4, 0, 0])
    old, new = Submap.of_cloud(room(2, 8.0)), Submap.of_cloud(np.vstack([walls, van]))
    new.neighbours = [(np.zeros(3), walls)]
    alignment = align_finely(old, new, np.eye(4))
    bound = measure_quality(old, new, alignment, harmless=0.5).conflicts
    assert measure_quality(old, new, alignment, harmless=bound / 2).conflicts == 0 < bound


def test_voxels_too_small_for_a_plane_are_left_empty():
    dense = Submap.of_cloud(room(0, 8.0))
    sparse, points = replace(dense, spacing=0.35), dense.points.astype(np.float64)
    finest, second, *_ = dense.voxels.levels
    assert dense.voxels.counts(points, finest).any()
    assert not sparse.voxels.counts(points, finest).any()
    assert np.array_equal(sparse.voxels.counts(points, second), dense.voxels.counts(points, second))
