"""The search for sequences, on made-up ways where each metre has a known look."""

import numpy as np
import pytest
from support.records import keyframe
from support.slam import Records, search_all

from loopline_loops.recognition.lpd_net import LpdNet
from loopline_loops.recognition.places import PlaceSearch
from loopline_loops.recognition.thresholds import SEQUENCE
from loopline_shared.config.layers import load_settings
from loopline_shared.config.settings import Settings
from loopline_shared.geometry.se3 import make_pose
from loopline_shared.messages import Descriptor, PackedCloud
from loopline_shared.store.keyframe_log import KeyframeLog

NET = LpdNet()
SAMPLE = keyframe(0)


def look(metres):
    """A descriptor that changes over some 3 m, and differs as much as two random vectors do beyond that."""
    knot, share = divmod(metres / 3, 1)
    first, second = (np.random.default_rng(int(knot) + 1000 + step).normal(size=256) for step in (0, 1))
    vector = (1 - share) * first + share * second
    return vector / np.linalg.norm(vector)


class Way:
    """Runs of keyframes at `xs` along a line, with stored descriptors. Each run has an odom frame of its own."""

    def __init__(self, *runs):
        self.keyframes, self.reads = [], 0
        self.records = Records(self.keyframes)
        for name, (xs, looks) in enumerate(runs):
            for index, (x, vector) in enumerate(zip(xs, looks, strict=True)):
                place = {"run": str(name), "index": index, "odom_from_lidar": make_pose(None, (x, 1e4 * name, 0))}
                values = np.rint(vector * 500 + 128).clip(0, 255).astype(np.uint8)[None, None]
                node = len(self.keyframes)
                self.records.put_descriptor(Descriptor(**SAMPLE.ids, node=node, values=values, revision=NET.revision))
                self.keyframes.append(SAMPLE.model_copy(update=place))
        self.before = len(runs[0][0])

    def descriptors(self, nodes):
        self.reads += len(nodes)
        return self.records.descriptors(nodes)

    def replica(self, mode="search", known=None):
        return PlaceSearch(NET, KeyframeLog(self.keyframes[:known]), None, self, mode)

    def matches(self, replica, node=-1):
        node %= len(self.keyframes)
        return replica.best_matches(node, self.records.descriptors([node])[0].values, self.before, lambda _: True)


def seen(xs):
    return xs, [look(x) for x in xs]


@pytest.mark.parametrize(("step", "stretch"), [(1.5, 1.0), (-1.5, 1.0), (3.0, 1.0), (3.0, 0.75), (-3.0, 1.3)])
def test_a_sequence_proposes_a_place_that_the_newest_keyframe_does_not_resemble(step, stretch):
    along = step * np.arange(-12, 1)
    looks = [look(150 + stretch * metres) for metres in along]
    looks[-1] = look(-500)  # a lorry hides the view
    way = Way(seen(1.5 * np.arange(200)), (along, looks))
    best = way.matches(way.replica())[0]
    assert abs(best.node - 100) <= 1
    assert not best.is_ambiguous
    assert not way.matches(way.replica(mode=True))


def test_a_sequence_overrules_a_place_that_looks_alike_only_once():
    xs, looks = seen(1.5 * np.arange(200))
    new_xs, new_looks = seen(xs[88:101])
    blurred = new_looks[-1] + 0.15 * look(-500)
    looks[30] = new_looks[-1] = blurred / np.linalg.norm(blurred)
    way = Way((xs, looks), (new_xs, new_looks))
    assert way.matches(way.replica())[0].node == 100
    assert way.matches(way.replica(mode=False))[0].node == 30


def test_two_stretches_that_look_alike_are_ambiguous_but_two_laps_of_one_are_not():
    xs = 1.5 * np.arange(200)
    new = seen(xs[40:53] + 0.4)
    twins = Way((xs, [look(x % 150) for x in xs]), new)
    laps = Way(seen(np.concatenate([xs[:100], xs[98::-1], xs[1:100]])), new)
    assert twins.matches(twins.replica())[0].is_ambiguous
    assert not laps.matches(laps.replica())[0].is_ambiguous


def test_the_preset_refuses_a_street_that_repeats_itself_and_says_so():
    clouds = [np.random.default_rng(seed).uniform((-25, -25, 0), (25, 25, 8), (150, 3)) for seed in range(16)]
    keyframes = [
        keyframe(index, make_pose(None, (3.0 * index, 0, 0)), cloud=PackedCloud.of(clouds[index % 16], np.ones(150)))
        for index in range(65)
    ]
    keyframes[52:] = [each.model_copy(update={"run": "two", "index": each.index - 52}) for each in keyframes[52:]]
    preset = load_settings(preset="hybrid-primitives").loops
    settings = Settings().changed(
        {"loops.sequence": preset.sequence, "loops.search_radius": 0, "loops.min_travel": 1e3}
    )
    last = search_all(keyframes, settings)[-1]
    assert not last.loops
    assert [each.reason for each in last.refusals] == ["ambiguous: the sequence matches another place as well"]


def test_a_search_reads_no_more_of_a_large_map_and_depends_on_no_earlier_search():
    reads = []
    for size in (150, 1200):
        way = Way(seen(1.5 * np.arange(size)), seen(100 + 1.4 * np.arange(20)))
        busy = way.replica()
        found = [way.matches(busy, node) for node in range(size, size + 15)]
        way.reads = 0
        busy.forget_removed()  # empties its cache of descriptors, so that each one used is counted
        assert way.matches(busy, size + 14) == found[-1] != []
        reads.append(way.reads)
        assert way.matches(way.replica(known=size + 15), size + 14) == found[-1]
    assert reads[1] < 1.5 * reads[0] < 1.5 * 2 * SEQUENCE.length * SEQUENCE.proposals
