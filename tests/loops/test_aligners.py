"""Each paper's aligner by itself, without the fine registration that would make up for it; and HISC's intensity."""

import numpy as np
import pytest
from support import repainted, scenes
from support.slam import is_near

from loopline_loops.alignment import choice, iterative, multi_class
from loopline_loops.alignment.choice import initial_poses
from loopline_loops.candidates import Candidate
from loopline_loops.recognition.choice import make_recogniser
from loopline_loops.submaps import Submap
from loopline_shared.config.layers import load_settings
from loopline_shared.config.settings import LoopSettings
from loopline_shared.geometry.se3 import UP, invert, make_pose, rotation_exp, separation, transform

ASKEW = make_pose(rotation_exp(np.array([0.01, -0.01, 0.04])), (0.7, -0.5, 0.2))
TURNED = make_pose(rotation_exp(UP * 2.5), (0.5, 0.4, 0))


def halves(points, old_from_new, intensity=None):
    """Two submaps that share no point."""
    is_old = np.random.default_rng(0).random(len(points)) < 0.5
    intensity = np.zeros(len(points), np.float32) if intensity is None else intensity.astype(np.float32)
    moved = transform(invert(old_from_new), points[~is_old])
    return Submap.of_cloud(points[is_old], intensity[is_old]), Submap.of_cloud(moved, intensity[~is_old])


def sheet(corner, one_side, other_side, count):
    return corner + np.random.default_rng(count).random((count, 2)) @ np.array([one_side, other_side], float)


@pytest.fixture(scope="module")
def street():
    return scenes.street(speed=0.1, beams=48).sweep(0).scan.points


@pytest.mark.parametrize("aligner", ["features", "groups", "icp", "intensity-icp"])
def test_each_aligner_mends_a_poor_guess_by_itself(street, aligner):
    (pose,) = initial_poses(aligner, *halves(street, ASKEW), np.eye(4), by_radius=True)
    assert is_near(pose, ASKEW, 0.1, 0.015 if "icp" in aligner else 0.002)  # point to point is the coarser


def test_groups_are_matched_and_registered_with_no_guess(street, monkeypatch):
    monkeypatch.delattr(choice, "align_coarsely")
    monkeypatch.delattr(iterative, "by_features")
    (pose,) = initial_poses("groups", *halves(street, TURNED), None, by_radius=False)
    assert is_near(pose, TURNED, 0.05, 0.003)


@pytest.mark.parametrize(("aligner", "descriptor"), [("features", "hisc"), ("intensity-icp", "sc-isc")])
def test_between_runs_a_scan_context_gives_the_guess_and_not_pdsm(street, monkeypatch, aligner, descriptor):
    monkeypatch.delattr(choice, "align_coarsely")
    alignment, _ = choice.align(aligner, Candidate(0, 1, 1, descriptor), *halves(street, TURNED))
    assert is_near(alignment.old_from_new, TURNED, 0.05, 0.003)


@pytest.mark.parametrize("align", [iterative.by_features, multi_class.by_classes])
def test_poles_alone_give_the_place_on_bare_ground(align):
    spots = np.random.default_rng(1).uniform(-18, 18, (25, 2))
    poles = [sheet((*spot, -1.5), (0, 0, 6), (0.03, 0, 0), 80) for spot in spots]
    points = np.concatenate([sheet((-20, -20, -1.5), (40, 0, 0), (0, 40, 0), 8000), *poles])
    assert is_near(align(*halves(points, ASKEW), [np.eye(4)])[0], ASKEW, 0.05, 0.003)


def test_multi_class_icp_pairs_a_pole_with_a_pole_and_not_with_the_nearer_fence():
    ground = sheet((-20, -20, -1.5), (40, 0, 0), (0, 40, 0), 8000)
    spots = [(x, y) for x in (-14, -5, 6, 15) for y in (-12, -3, 9)]
    poles = np.concatenate([sheet((*spot, -1.5), (0, 0, 6), (0.03, 0, 0), 80) for spot in spots])
    fences = [sheet((x + 2.6, y - 2, -1.5), (0, 4, 0), (0, 0, 6), 300) for x, y in spots]  # since taken down
    old = Submap.of_cloud(np.concatenate([ground, poles, *fences]))
    new, guess = Submap.of_cloud(np.concatenate([ground, poles])), make_pose(None, (1.9, 0, 0))
    assert is_near(multi_class.by_classes(old, new, [guess])[0], np.eye(4), 0.05, 0.003)
    assert separation(iterative.by_icp(old, new, [guess])[0], np.eye(4))[0] > 1


def test_intensity_icp_finds_the_place_along_a_bare_painted_corridor():
    walls = [sheet((-12, y, -1), (24, 0, 0), (0, 0, 2.5), count) for y, count in ((-1.5, 4000), (1.5, 4001))]
    points = np.concatenate([*walls, sheet((-12, -1.5, -1), (24, 0, 0), (0, 3, 0), 4002)])
    slid = make_pose(None, (0.6, 0, 0))
    old, new = halves(points, slid, np.where(points[:, 0] % 3 < 1.5, 0.8, 0.1))
    new = Submap.of_cloud(*(each[np.abs(new.points[:, 0]) < 9] for each in (new.points, new.intensity)))  # no ends
    plain, painted = (initial_poses(name, old, new, np.eye(4), by_radius=True)[0] for name in ("icp", "intensity-icp"))
    assert separation(plain, slid)[0] > 0.5
    assert separation(painted, slid)[0] < 0.15


def test_weighed_intensity_tells_apart_streets_of_one_shape():
    visits = repainted.visits(seed=2, length=9, revisits=4)
    weighed, plain = make_recogniser(load_settings(preset="iekf-hisc").loops), make_recogniser(LoopSettings())
    assert repainted.recall(plain, *visits) < 0.5 < 0.75 <= repainted.recall(weighed, *visits)
    assert weighed.revision != plain.revision == 0  # the release's descriptors stay, unless they would not compare


def test_weighing_changes_nothing_for_a_sensor_without_intensity(street):
    weighed, plain = (make_recogniser(LoopSettings(weigh_intensity=each)) for each in (True, False))
    assert np.array_equal(weighed.describe(Submap.of_cloud(street)), plain.describe(Submap.of_cloud(street)))
