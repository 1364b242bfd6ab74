import numpy as np
import pytest
from support import scenes
from support.records import keyframe, loop
from support.slam import Records, ate, drifted, keyframes_of, optimise, tilt_degrees

from loopline_graph.solving import solver
from loopline_graph.solving.refinement import refine
from loopline_shared.config.settings import Settings
from loopline_shared.geometry.geodesy import to_geodetic, to_local
from loopline_shared.geometry.se3 import UP, invert, make_pose, rotation_exp, transform
from loopline_shared.geometry.time import SECOND
from loopline_shared.messages import Fix, Georeference, LoopSearch
from loopline_shared.store.keyframe_log import KeyframeLog

LAP = 120
ANGLES = np.arange(LAP * 3 // 2) * 2 * np.pi / LAP
TRUTH = np.array(
    [make_pose(rotation_exp(UP * angle), (40 * np.sin(angle), 40 - 40 * np.cos(angle), 0)) for angle in ANGLES]
)
EXACT = [keyframe(index, pose, up=UP, ground=[0, 0, 1, 1.5]) for index, pose in enumerate(TRUTH)]
BENT = drifted(EXACT, make_pose(rotation_exp(np.array([0, 0, 2e-4]))))
NO_REFINING = Settings().changed({"graph.refine": False})


def true_loop(b, error=(0, 0, 0)):
    return loop(b - LAP, b, make_pose(None, error))


def solved(keyframes, loops, **changes):
    searches = [
        LoopSearch(**each.ids, node=node, loops=[found for found in loops if found.node_b == node], refusals=[])
        for node, each in enumerate(keyframes)
    ]
    optimizer, placement = optimise(
        keyframes, searches[::-1], NO_REFINING.changed({f"graph.{k}": v for k, v in changes.items()})
    )
    return optimizer, placement


@pytest.mark.parametrize("options", [{}, {"degrees_of_freedom": 4}, {"ground": True}, {"gravity": False}], ids=str)
def test_loops_take_out_drift_with_every_choice_of_factors(options):
    optimizer, placement = solved(BENT, [true_loop(b) for b in range(LAP, len(TRUTH), 4)], **options)
    assert ate(np.array([each.odom_from_lidar for each in BENT]), TRUTH) > 0.4
    assert ate(placement.poses, TRUTH) < 0.05
    assert optimizer.graph.rejected == {}
    assert np.allclose(placement.corrections[0].map_from_odom @ BENT[-1].odom_from_lidar, placement.poses[-1])


def test_one_loop_alone_cannot_bend_the_map():
    optimizer, placement = solved(EXACT, [true_loop(130, (8, 0, 0)), true_loop(140)])
    assert "disagrees with the graph" in optimizer.graph.rejected["10-130"]
    assert list(optimizer.graph.loops) == ["20-140"]
    assert ate(placement.poses, TRUTH) < 1e-3


def test_false_loops_that_agree_are_withdrawn_by_later_evidence():
    false = [true_loop(b, (1.5, 0, 0)) for b in (120, 121)]
    assert len(solved(EXACT[:122], false)[0].graph.loops) == 2
    optimizer, placement = solved(EXACT, false + [true_loop(b) for b in range(124, 150, 2)])
    assert set(optimizer.graph.rejected) == {"0-120", "1-121"}
    assert optimizer.graph.rejected["0-120"].startswith("withdrawn")
    assert ate(placement.poses, TRUTH) < 0.01


def test_the_map_heals_after_a_veto():
    optimizer, placement = solved(EXACT, [true_loop(b, (1.5, 0, 0)) for b in (120, 121)])
    assert ate(placement.poses, TRUTH) > 0.2
    optimizer.graph.veto({"0-120", "1-121"})
    assert ate(optimizer.placement().poses, TRUTH) < 0.005


def test_gravity_levels_a_map_that_started_tilted():
    tilt = make_pose(rotation_exp(np.array([0.03, -0.02, 0])))
    tilted = [keyframe(index, tilt @ pose, up=UP) for index, pose in enumerate(TRUTH)]
    assert tilt_degrees(solved(tilted, [])[1].poses, TRUTH) < 0.01
    assert tilt_degrees(solved(tilted, [], gravity=False)[1].poses, TRUTH) > 2


def test_the_ground_holds_back_drift_in_height():
    loose = [each.model_copy(update={"motion_covariance": each.motion_covariance * 2500}) for each in EXACT]
    rising = drifted(loose, make_pose(None, (0, 0, 0.01)))
    assert abs(solved(rising, [], ground=True)[1].poses[-1, 2, 3]) < solved(rising, [])[1].poses[-1, 2, 3] / 5


def test_a_solver_failure_keeps_the_last_good_poses(monkeypatch):
    optimizer, placement = solved(BENT, [true_loop(b) for b in (120, 124)])
    good = placement.poses

    def fail(*arguments):
        raise RuntimeError("indeterminate linear system")

    with monkeypatch.context() as patch:
        patch.setattr(solver.gtsam, "GaussNewtonOptimizer", fail)
        optimizer.graph.veto({"0-120", "4-124"})
        optimizer.graph.add(keyframe(len(BENT), BENT[-1].odom_from_lidar))
    assert np.allclose(optimizer.placement().poses, [*good, good[-1]], atol=1e-3)
    assert "solver failed" in optimizer.warnings[0]
    optimizer.graph.solve_batch()
    assert ate(optimizer.placement().poses[:-1], TRUTH) > 0.4  # it works again, and the vetoes take effect


def test_gnss_ties_the_map_to_the_earth_through_multipath_and_an_outage():
    rng, antenna = np.random.default_rng(0), np.array([-1.0, 0.5, 1.5])
    home = Georeference(latitude=-33.9, longitude=151.2, altitude=40.0)
    on_earth, keyframes = make_pose(rotation_exp(UP * 2.5)) @ TRUTH, []
    for index, (each, pose) in enumerate(zip(BENT, on_earth, strict=True)):
        place = transform(pose, antenna) + rng.normal(0, 0.2, 3) + (index % 17 == 0) * np.array([15, -9, 5])
        longitude, latitude, altitude = (0, 0, 0) if index % 23 == 1 else to_geodetic(home, place)
        fix = Fix(
            stamp=(index + 1) * SECOND,
            latitude=latitude,
            longitude=longitude,
            altitude=altitude,
            sigma=[0.2] * 3,
            antenna=antenna,
        )
        loose = {"motion_covariance": each.motion_covariance * 20, "fixes": [] if 60 < index < 100 else [fix]}
        keyframes.append(each.model_copy(update=loose))
    optimizer, placement = solved(keyframes, [])
    origin = to_local(home, **placement.georeference.model_dump())
    assert np.allclose(placement.poses[0, :3, 3], 0)
    assert np.sqrt(((placement.poses[:, :3, 3] + origin - on_earth[:, :3, 3]) ** 2).sum(axis=1).mean()) < 0.15
    assert optimizer.graph.head.gnss.outliers >= 5
    short, placement = solved(keyframes[:5], [])
    assert placement.georeference is None
    assert "too few" in short.warnings[0]


def test_refinement_makes_one_wall_of_two():
    drive = scenes.lap()
    keyframes = keyframes_of(drive)
    truth = drive.truth([each.stamp for each in keyframes])
    doubled = np.array([each.odom_from_lidar for each in drifted(keyframes, make_pose(None, (0, 0, 0.001)))])
    refined = refine(
        KeyframeLog(keyframes),
        doubled,
        list(range(len(keyframes))),
        Records(keyframes).clouds,
        np.zeros(len(keyframes), bool),
    )
    gaps = [
        np.linalg.norm((invert(poses[3]) @ poses[-8] - invert(truth[3]) @ truth[-8])[:3, 3])
        for poses in (doubled, refined)
    ]
    assert gaps[1] < gaps[0] / 3


def test_a_flood_of_false_loops_does_not_pass_for_the_noise_of_true_ones():
    def overstated(found):
        return found.model_copy(update={"information": np.eye(6)})

    rng = np.random.default_rng(0)
    true = [overstated(true_loop(b)) for b in range(120, 130)]
    false = [overstated(true_loop(b, rng.choice([-1, 1], 3) * rng.uniform(1, 2, 3))) for b in range(130, 180)]
    assert list(solved(EXACT, true + false)[0].graph.loops) == [found.id for found in true]
