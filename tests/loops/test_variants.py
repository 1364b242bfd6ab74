"""Every recogniser and every aligner closes the same loop; and LPD-Net's weights."""

import numpy as np
import pytest
from support import scenes
from support.processes import loopline
from support.slam import drifted, keyframes_of, loop_errors, search_all

from loopline_loops.recognition.lpd_features import see
from loopline_loops.recognition.lpd_net import SHIPPED, LpdNet, read_weights
from loopline_loops.submaps import Submap
from loopline_shared.errors import InputError
from loopline_shared.geometry import UP, make_pose, rotation_exp
from loopline_shared.settings import Settings


@pytest.fixture(scope="module")
def lap():
    drive = scenes.lap()
    keyframes = keyframes_of(drive)
    return drifted(keyframes, make_pose(rotation_exp(UP * 1e-4), (0.003, 0, 0))), drive.truth(
        [each.stamp for each in keyframes]
    )


@pytest.mark.parametrize(
    "parts",
    [{"loops.descriptor": name} for name in ("hisc", "sc-isc", "group-pairs", "lpd-net")]
    + [{"loops.aligner": name} for name in ("features", "groups", "icp", "intensity-icp")]
    + [{"loops.descriptor": "none", "loops.search_radius": 8}],
    ids=lambda parts: next(iter(parts.values())),
)
def test_each_variant_closes_the_lap(lap, parts):
    errors = loop_errors(search_all(lap[0], Settings().changed({"loops.search_radius": 0} | parts)), lap[1])
    assert len(errors) >= 5
    assert (errors < [0.15, np.radians(0.5)]).all()


@pytest.fixture(scope="module")
def places():
    drive = scenes.street(seed=7)
    return [Submap.of_cloud(drive.sweep(index).scan.points) for index in (10, 12, 90)]


def test_lpd_net_knows_a_place_from_any_heading(places):
    net, turned = LpdNet(), Submap.of_cloud(places[1].points @ rotation_exp(UP * 2.0))
    here, near, far = (net.describe(each)[0] for each in (places[0], turned, places[2]))
    assert net.distance(here, near) < 0.7 * net.distance(here, far)
    assert SHIPPED.stat().st_size < 5e6


def test_other_files_are_not_taken_for_weights(tmp_path):
    np.savez(tmp_path / "other.npz", input=np.zeros(3))
    (tmp_path / "text.npz").write_text("weights")
    for name, words in (("other", "does not hold weights"), ("text", "not an .npz"), ("none", "No such file")):
        with pytest.raises(InputError, match=words):
            LpdNet(str(tmp_path / f"{name}.npz"))


def test_pytorch_gives_the_same_vector_and_trains_on_a_saved_map(places, lap_result, tmp_path):
    torch = pytest.importorskip("torch", reason="needs the train extra")
    from loopline.training.fitting import embed_batch

    net, weights = LpdNet(), {name: torch.from_numpy(each) for name, each in read_weights(SHIPPED).items()}
    assert np.allclose(embed_batch(weights, [see(places[0])])[0], net.key(net.describe(places[0])[0]), atol=0.003)
    done = loopline("train", lap_result, "-o", tmp_path / "mine.npz", "--steps", 3)
    assert done.returncode == 0, done.stderr
    assert LpdNet(str(tmp_path / "mine.npz")).name != net.name
