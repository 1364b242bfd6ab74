from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support import scenes
from support.slam import Records, ate, drifted, is_near, keyframes_of, loop_errors, optimise, search_all

from loopline.simulator.drives import along
from loopline_loops.alignment.coarse import align_coarsely, level_by_ground
from loopline_loops.alignment.fine import align_by_intensity, align_finely
from loopline_loops.detector import Detector
from loopline_loops.recognition.corrected_poses import NotReady
from loopline_loops.submaps import Submap
from loopline_loops.verification import AcceptanceLimits, check_ambiguity, check_quality, measure_quality
from loopline_shared.config.settings import Settings
from loopline_shared.geometry.se3 import UP, invert, make_pose, rotation_exp, transform
from loopline_shared.messages.wire import to_record

BY_APPEARANCE = {"loops.search_radius": 0}
TILTED = make_pose(rotation_exp(np.array([0.0, 0.35, 0.0])), (0, 0, 0.4))


def truth_of(drive, keyframes):
    return drive.truth([keyframe.stamp for keyframe in keyframes])


def still_submap(drive, x, y=0.0, yaw=0.0):
    """A dense cloud from one place, and the pose that it was taken from."""
    path = along([(x, y), (x + np.cos(yaw), y + np.sin(yaw))], 1e-3 * 5, sway=0.0)
    still = replace(drive, path=path, beams=64, elevations=(-30, 30))
    scan = still.sweep(0).scan
    return Submap.of_cloud(scan.points, scan.intensity), still.truth([scan.stamp])[0]


@pytest.fixture(scope="module")
def lap():
    drive = scenes.lap()
    keyframes = keyframes_of(drive)
    return keyframes, truth_of(drive, keyframes)


@pytest.mark.parametrize("descriptor", ["hisc", "sc-isc"])
@pytest.mark.parametrize(
    "rig", [{"beams": 16, "elevations": (-15, 15)}, {"imu_from_lidar": TILTED}], ids=["16 beams", "tilted"]
)
def test_every_recogniser_finds_the_way_back_five_metres_aside(descriptor, rig):
    drive = scenes.there_and_back(**rig)
    keyframes = keyframes_of(drive)
    searches = search_all(keyframes, Settings().changed(BY_APPEARANCE | {"loops.descriptor": descriptor}))
    errors = loop_errors(searches, truth_of(drive, keyframes))
    assert len(errors) >= 8
    assert (errors < [0.1, np.radians(0.3)]).all()


def test_a_loop_is_closed_after_metres_of_drift(lap):
    keyframes, truth = lap
    loose = [each.model_copy(update={"motion_covariance": each.motion_covariance * 400}) for each in keyframes]
    bent = drifted(loose, make_pose(rotation_exp(UP * 0.0015)))
    searches = search_all(bent)
    assert (loop_errors(searches, truth) < [0.15, np.radians(1)]).all()
    assert (
        ate(optimise(bent, searches)[1].poses, truth)
        < ate(np.array([each.odom_from_lidar for each in bent]), truth) / 3
    )


@pytest.mark.parametrize("changes", [{}, BY_APPEARANCE], ids=["by radius", "by appearance"])
def test_replicas_in_any_order_give_the_answers_of_one(lap, changes):
    again = [each.model_copy(update={"run": "again"}) for each in lap[0]]
    keyframes, settings = lap[0] + again, Settings().changed(changes)
    alone, shared = search_all(keyframes, settings), Records(keyframes)
    replicas, rng = [Detector(settings.loops, shared) for _ in range(4)], np.random.default_rng(0)
    jobs, found = rng.permutation(len(keyframes)).tolist(), {}
    for node in jobs:
        try:
            found[node] = shared.add_search(replicas[rng.integers(4)].search(node))
        except NotReady:
            jobs.append(node)
    assert any(search.loops for search in alone)
    assert [to_record(found[node]) for node in range(len(keyframes))] == [to_record(search) for search in alone]


def test_two_floors_with_one_plan_stay_apart():
    drive = scenes.two_floors()
    keyframes = keyframes_of(drive)
    searches, truth = search_all(keyframes), truth_of(drive, keyframes)
    heights = truth[:, 2, 3]
    assert not [
        loop for search in searches for loop in search.loops if abs(heights[loop.node_a] - heights[loop.node_b]) > 3
    ]
    assert any(refusal.reason.startswith("odometry") for search in searches for refusal in search.refusals)
    poses = optimise(keyframes, searches, Settings().changed({"graph.ground": True}))[1].poses
    assert poses[-1, 2, 3] - poses[0, 2, 3] == pytest.approx(3.2, abs=0.15)


@pytest.mark.parametrize("offset", [(60, -40, 80, 50, 20, -10), (-60, 50, -20, -10, 30, -20), (-90, 0, 0, -20, 10, -2)])
def test_alignment_needs_no_guess_in_any_attitude(offset):
    cloud = still_submap(scenes.street(), 20)[0].points
    motion = make_pose(Rotation.from_euler("ZYX", offset[:3], degrees=True).as_matrix(), offset[3:])
    clouds = cloud[::2], transform(invert(motion), cloud[1::2])
    levels = [level_by_ground(each) for each in clouds]
    found = align_coarsely(*(Submap.of_cloud(transform(*pair)) for pair in zip(levels, clouds, strict=True)))[0]
    misses = transform(invert(levels[0]) @ found.old_from_new @ levels[1], clouds[1]) - cloud[1::2]
    assert np.linalg.norm(misses, axis=1).mean() < 0.3


def test_alignment_in_a_wood_with_no_wall():
    drive, rng = scenes.street(), np.random.default_rng(0)
    drive.world = type(drive.world)()
    drive.world.box((0, 0, -0.5), (500, 500, 1), 0.2)
    for x, y in rng.uniform(-30, 30, (70, 2)):
        drive.world.box((x, y + 3 * np.sign(y), 2), (0.4, 0.4, rng.uniform(2, 12)), 0.3, rng.random())
    (old, old_pose), (new, new_pose) = still_submap(drive, 0), still_submap(drive, 4, 1, 2.0)
    found = align_finely(old, new, align_coarsely(old, new)[0].old_from_new).old_from_new
    assert is_near(found, invert(old_pose) @ new_pose, 0.05, 0.005)


def test_a_repeating_corridor_is_ambiguous_and_a_street_is_not():
    for drive, is_ambiguous in ((scenes.doors(), True), (scenes.street(), False)):
        old, new = still_submap(drive, 20)[0], still_submap(drive, 20.5)[0]
        alignment = align_finely(old, new, make_pose(None, (0.5, 0, 0)))
        assert check_quality(measure_quality(old, new, alignment), AcceptanceLimits.of(0.4, strict=False)) is None
        assert (
            check_ambiguity(old, new, alignment, [], AcceptanceLimits.of(0.4, strict=True)) is not None
        ) == is_ambiguous


def test_a_place_with_something_in_the_way_conflicts_with_free_space():
    drive, changed = scenes.street(), scenes.street()
    for side in (-1, 1):
        changed.world.box((20, 5 * side, 2), (3, 0.5, 4), 0.4)
    old, new = still_submap(drive, 20)[0], still_submap(changed, 20)[0]
    assert check_quality(
        measure_quality(old, new, align_finely(old, new, np.eye(4))), AcceptanceLimits.of(0.1, strict=False)
    ).startswith("free space")


def test_in_a_tunnel_the_information_says_what_is_known_and_intensity_adds_the_rest():
    drive = scenes.tunnel()
    old, new = still_submap(drive, 100)[0], still_submap(drive, 101.3)[0]
    by_geometry = align_finely(old, new, np.eye(4))
    assert by_geometry.information[3, 3] < 1e-3 * by_geometry.information[4, 4]
    by_intensity = align_by_intensity(old, new, by_geometry)
    assert by_intensity.degenerate_directions == []
    assert by_intensity.old_from_new[0, 3] == pytest.approx(1.3, abs=0.1)
