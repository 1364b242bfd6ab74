"""A map stays usable when its recogniser has changed."""

import numpy as np
from support import scenes
from support.slam import Records, keyframes_of

from loopline_loops.detector import Detector
from loopline_shared.config.settings import LoopSettings


def test_descriptors_of_another_revision_are_computed_again():
    keyframes = keyframes_of(scenes.lap())
    records, settings, last = Records(keyframes), LoopSettings(search_radius=0), (len(keyframes) - 1) // 2 * 2
    earlier = Detector(settings, records)
    for node in range(last):
        records.add_search(earlier.set_aside(node, "unreadable") if node == 9 else earlier.search(node))
    fresh = records.descriptors(range(10))
    for each in records.descriptors(range(last)):
        records.put_descriptor(each.model_copy(update={"revision": -1, "values": np.zeros((1, 2, 3), np.uint8)}))

    assert Detector(settings, records).search(last).loops
    for before, after in zip(fresh, records.descriptors(range(10)), strict=True):
        assert after.revision == before.revision
        assert np.array_equal(after.values, before.values)
