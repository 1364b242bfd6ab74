"""A map stays usable when its recogniser has changed, and so do the weights that users have trained."""

import numpy as np
from support.records import keyframe
from support.slam import Records

from loopline_loops.detector import Detector
from loopline_loops.recognition.lpd_net import FIRST_SHAPES, LpdNet
from loopline_loops.submaps import Submap
from loopline_shared.config.settings import LoopSettings


def test_descriptors_of_an_earlier_release_are_computed_again():
    records = Records([keyframe(index, points=200) for index in range(9)])
    settings = LoopSettings(descriptor="lpd-net", search_radius=0, min_travel=2)
    earlier = Detector(settings.model_copy(update={"min_travel": 1e3}), records)
    for node in range(8):
        records.add_search(earlier.set_aside(node, "unreadable") if node == 3 else earlier.search(node))
    fresh = records.descriptors(range(5))
    for each in records.descriptors(range(8)):
        records.put_descriptor(each.model_copy(update={"revision": 0, "values": np.zeros((1, 1, 256), np.uint8)}))

    detector = Detector(settings, records)
    detector.search(8)
    assert detector.places.recogniser.name == "lpd-net-11af913d"  # the type that such a map has recorded
    for before, after in zip(fresh, records.descriptors(range(5)), strict=True):
        assert after.revision == before.revision
        assert np.array_equal(after.values, before.values)


def test_weights_of_the_first_architecture_give_the_descriptors_that_they_gave(tmp_path):
    rng = np.random.default_rng(0)
    weights = {
        name: rng.normal(0, 0.05 if "bias" in name else 0.2, FIRST_SHAPES[name]) for name in sorted(FIRST_SHAPES)
    }
    np.savez(tmp_path / "mine.npz", **weights)
    net = LpdNet(str(tmp_path / "mine.npz"))
    values = net.describe(Submap.of_cloud(rng.uniform((-20, -20, 0), (20, 20, 6), (3000, 3))))
    assert net.revision == 0
    assert np.allclose(
        values[0, 0, :12], [149, 104, 115, 161, 138, 94, 85, 100, 100, 96, 132, 123], atol=1
    )  # as the code of that architecture computed them
