"""Every recogniser and every aligner closes the same loop; and LPD-Net's weights. See also test_aligners.py."""

import numpy as np
import pytest
from support import scenes
from support.processes import loopline
from support.slam import drifted, is_near, keyframes_of, loop_errors, search_all

from loopline.training.places import simulated_places
from loopline_loops.recognition.lpd_features import NEIGHBOURS, NetworkInput, network_input
from loopline_loops.recognition.lpd_net import SHIPPED, LpdNet, embed, read_weights
from loopline_loops.recognition.scan_context import pose_by_context
from loopline_loops.submaps import Submap
from loopline_shared.config.settings import Settings
from loopline_shared.errors import InputError
from loopline_shared.geometry.se3 import UP, invert, make_pose, rotation_exp, transform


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
    assert len(errors) >= 4  # the lap overlaps its start by eight keyframes, and every other one is searched
    assert (errors < [0.15, np.radians(0.5)]).all()


def test_a_scan_context_gives_the_heading_and_the_lateral_offset():
    points = scenes.street().sweep(10).scan.points
    old_from_new = make_pose(rotation_exp(UP * 2.0)) @ make_pose(None, (0, 2.5, 0))
    found = pose_by_context(Submap.of_cloud(points), Submap.of_cloud(transform(invert(old_from_new), points)))
    assert is_near(found, old_from_new, 0.3, 0.07)


def test_lpd_net_knows_the_way_back_in_a_world_it_has_not_seen():
    seen, positions = map(list, zip(*simulated_places(1000), strict=True))
    batch, half = NetworkInput(*map(np.stack, zip(*seen, strict=True))), len(seen) // 2
    vectors = embed(np, read_weights(SHIPPED), batch, lambda rows: np.argsort(rows)[..., :NEIGHBOURS])
    best = (vectors[half:] @ vectors[:half].T).argmax(axis=1)
    assert (np.linalg.norm(np.array(positions)[best] - positions[half:], axis=1) < 10).mean() > 0.7  # by chance, 0.17
    assert SHIPPED.stat().st_size < 5e6


def test_other_files_are_not_taken_for_weights(tmp_path):
    np.savez(tmp_path / "other.npz", input=np.zeros(3))
    (tmp_path / "text.npz").write_text("weights")
    for name, words in (("other", "does not hold weights"), ("text", "not an .npz"), ("none", "No such file")):
        with pytest.raises(InputError, match=words):
            LpdNet(str(tmp_path / f"{name}.npz"))


def test_pytorch_gives_the_same_vector_and_trains_on_a_saved_map(lap_result, tmp_path):
    torch = pytest.importorskip("torch", reason="needs the train extra")
    from loopline.training.fitting import embed_batch

    place = Submap.of_cloud(scenes.street(seed=7).sweep(10).scan.points)
    net, weights = LpdNet(), {name: torch.from_numpy(each) for name, each in read_weights(SHIPPED).items()}
    assert np.allclose(embed_batch(weights, [network_input(place)])[0], net.key(net.describe(place)[0]), atol=0.003)
    done = loopline("train", lap_result, "-o", tmp_path / "mine.npz", "--steps", 3)
    assert done.returncode == 0, done.stderr
    assert LpdNet(str(tmp_path / "mine.npz")).name != net.name
