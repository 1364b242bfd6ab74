"""Offline refinement, on sweeps of a box whose true poses and beams are known."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from loopline.dense.refinement import refine as refining
from loopline.dense.refinement import samples
from loopline.dense.refinement.refine import refine
from loopline.dense.refinement.surfaces import find_surfaces
from loopline.dense.trajectory import ContinuousTrajectory
from loopline_odometry.calibration.beam_model import BeamModel, Beams
from loopline_odometry.preprocessing.sweep import Sweep
from loopline_shared.geometry.se3 import fit_rigidly, transform
from loopline_shared.geometry.time import SECOND
from loopline_shared.geometry.trajectory import Trajectory

ROOM = np.array([[-4.0, -3.0, -1.0], [9.0, 4.0, 2.0]])  # two opposite corners
CORRIDOR = np.array([[-900.0, -1.5, -1.0], [900.0, 1.5, 2.0]])
SINES = (np.arange(8) - 3.5) / 8
BEAMS = BeamModel.of(Beams(np.clip(np.arange(16) - 4, 0, 7), SINES), 0.0)
START, NOISE, SCANS, POINTS = 1_750_000_000 * SECOND, 0.01, 40, 2400
STAMPS = START + np.arange(1, SCANS + 1) * SECOND // 10


def true_poses(seconds, shake=0.0):
    """A walk with a sway. `shake` is the radians of a pitching that is zero at the end of every sweep."""
    pitch = 0.1 * np.sin(3 * seconds) + shake * np.sin(10 * np.pi * seconds)
    poses = np.tile(np.eye(4), (len(seconds), 1, 1))
    poses[:, :3, :3] = Rotation.from_rotvec(np.c_[0.1 * np.sin(2 * seconds), pitch, 0.3 * seconds]).as_matrix()
    poses[:, :3, 3] = np.c_[1.2 * seconds, 0.4 * np.sin(seconds), 0 * seconds]
    return poses


def sweeps_of(box, shake=0.0, aim=0.0, with_lorry=False):
    """`aim` is the radians by which each beam points higher than it says."""
    rng, times = np.random.default_rng(0), np.linspace(-0.1, 0, POINTS, dtype=np.float32)
    for stamp in STAMPS:
        seconds = (stamp - START) / SECOND + times.astype(float)
        poses, azimuths = true_poses(seconds, shake), 20 * np.pi * times + rng.random() / 50
        said, real = (
            np.c_[np.cos(up) * np.cos(azimuths), np.cos(up) * np.sin(azimuths), np.sin(up)]
            for up in (np.tile(np.arcsin(SINES) + error, POINTS // 8) for error in (0.0, aim))
        )
        rays, origins = np.einsum("nij,nj->ni", poses[:, :3, :3], real), poses[:, :3, 3]
        ranges = ((box[:, None] - origins) / rays).max(axis=0).min(axis=1)
        if with_lorry:  # its back is 2 m wide, and creeps away
            to_back = (7 + 0.1 * seconds - origins[:, 0]) / rays[:, 0]
            is_hit = (to_back > 0) & (to_back < ranges) & (np.abs(origins[:, 1] + to_back * rays[:, 1]) < 1)
            ranges = np.where(is_hit, to_back, ranges)
        points = said * (ranges + rng.normal(0, NOISE, POINTS))[:, None]
        yield Sweep(int(stamp), points.astype(np.float32), times, np.zeros(POINTS, np.float32), 0.1)


def tracked(error=0.0, offset=(0.0, 0.0, 0.0)):
    """The trajectory through the sweeps' ends, which wanders by `error` metres and a tenth as many radians."""
    seconds = (STAMPS - START) / SECOND
    poses, waves = true_poses(seconds), error * np.sin(np.outer(seconds, [3.1, 4.7, 6.3]))
    poses[:, :3, :3] = Rotation.from_rotvec(waves[:, ::-1] / 10).as_matrix() @ poses[:, :3, :3]
    poses[:, :3, 3] += waves + offset
    return ContinuousTrajectory.through([Trajectory(STAMPS, poses)])


def position_errors(trajectory):
    found, true = trajectory.at(STAMPS)[:, :3, 3], true_poses((STAMPS - START) / SECOND)[:, :3, 3]
    return transform(fit_rigidly(true, found), found) - true


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.fixture(scope="module")
def room():
    return list(sweeps_of(ROOM))


def test_a_wandering_trajectory_is_mended_and_stays_in_its_georeferenced_frame(room, tmp_path):
    given = tracked(0.02, offset=(4e5, 5e6, 400))
    result = refine(iter(room), given, BEAMS, tmp_path)
    assert result.is_kept
    assert rms(position_errors(result.trajectory)) < 0.002 < 0.01 < rms(position_errors(given))
    assert np.abs((result.trajectory.poses - given.poses).mean(axis=0)).max() < 0.002
    assert result.thickness.after < 1.1 * NOISE < 0.8 * result.thickness.before
    assert not any(tmp_path.iterdir())


def test_motion_within_sweeps_is_found():
    result = refine(sweeps_of(ROOM, shake=0.005), tracked(), BEAMS)
    middles = STAMPS - SECOND // 20
    true = true_poses((middles - START) / SECOND, 0.005)[:, :3, :3]
    before, after = (rms(each.at(middles)[:, :3, :3] - true) for each in (tracked(), result.trajectory))
    assert after < 0.5 * before


def test_the_beams_aim_is_found_and_the_room_keeps_its_size():
    aim = 0.004 * np.array([1, -1, 0.5, 0, -0.5, 1, -1, 0])
    sweeps = list(sweeps_of(ROOM, aim=aim))
    result = refine(sweeps, tracked(), BEAMS)
    np.testing.assert_allclose(result.beams.offsets[:, 0], aim, atol=0.001)
    assert abs(result.beams.offsets[:, 2].mean()) < 1e-5
    points = np.vstack([result.trajectory.place(result.beams.corrected(sweep)).points for sweep in sweeps])
    walls = [[np.median(axis[np.abs(axis - at) < 0.04]) for axis, at in zip(points.T, c, strict=True)] for c in ROOM]
    np.testing.assert_allclose(np.diff(walls, axis=0), np.diff(ROOM, axis=0), atol=0.003)


def test_a_bare_corridor_is_mended_across_and_left_alone_along():
    given = tracked(0.02)
    result = refine(sweeps_of(CORRIDOR), given, BEAMS)
    assert rms(position_errors(result.trajectory)[:, 1:]) < 0.002
    assert np.abs(result.trajectory.poses - given.poses)[:, 0, 3].max() < 0.02


def test_a_creeping_lorry_does_not_drag_the_trajectory():
    result = refine(sweeps_of(ROOM, with_lorry=True), tracked(0.02), BEAMS)
    assert rms(position_errors(result.trajectory)) < 0.003


def test_a_map_that_is_right_stays_as_it_is(room):
    given = tracked()
    result = refine(room, given, BEAMS)
    assert not result.is_kept and result.trajectory is given and result.beams is BEAMS
    assert 0.5 * NOISE < result.thickness.after == result.thickness.before < 1.1 * NOISE


def test_a_stretch_that_a_fit_makes_thicker_stays_as_it_was(room, monkeypatch):
    """The first two seconds are right and the others not, and the fit goes wrong in the first until they are held."""
    wrong, right, adjust, calls = tracked(0.04), tracked(), refining.adjust, []
    is_early = right.stamps < START + 2 * SECOND
    given = right._replace(poses=np.where(is_early[:, None, None], right.poses, wrong.poses))

    def faulty(*arguments):
        calls.append(adjust(*arguments))
        if len(calls) == refining.ADJUSTMENT.rounds:
            calls[-1].poses[:30, 5] += 0.05 * np.sin(np.arange(30))
        return calls[-1]

    monkeypatch.setattr(refining, "adjust", faulty)
    result = refine(room, given, BEAMS)
    assert result.is_kept and result.held_seconds == pytest.approx(2, abs=0.1)
    assert np.abs(result.trajectory.poses - given.poses)[is_early][:-4].max() < 0.001
    assert rms(position_errors(result.trajectory)) < 0.3 * rms(position_errors(given))


def test_the_report_shows_which_area_is_thick(room):
    rng, right = np.random.default_rng(1), tracked()

    def rough_in_the_west(sweep):
        is_west = right.place(sweep).points[:, :1] < 0
        return sweep._replace(points=sweep.points + (is_west * rng.normal(0, 0.025, (POINTS, 3))).astype(np.float32))

    areas = refine(map(rough_in_the_west, room), right, BEAMS).thickness.areas
    assert [(area.x, area.y) for area in areas] == [(-5, -5), (-5, 5), (5, -5), (5, 5)]
    assert min(area.after for area in areas[:2]) > 0.02 > 0.012 > max(area.after for area in areas[2:])


def test_small_batches_bound_what_is_in_memory_and_still_mend_the_trajectory(room, monkeypatch):
    small = replace(samples.SAMPLING, file_points=20_000, most_points=10_000, waiting_points=5_000)
    monkeypatch.setattr(samples, "SAMPLING", small)
    sizes, moved = [], samples.Samples.moved
    monkeypatch.setattr(samples.Samples, "moved", lambda self, by: sizes.append(len(self.values)) or moved(self, by))
    assert rms(position_errors(refine(room, tracked(0.02), BEAMS).trajectory)) < 0.003
    assert max(sizes) <= 10_000


@pytest.mark.parametrize(("scans", "points"), [(0, 0), (1, POINTS), (SCANS, 0), (2, 3)])
def test_too_little_input_changes_nothing(room, scans, points):
    given = ContinuousTrajectory.through([Trajectory(STAMPS[: scans or 1], tracked().at(STAMPS[: scans or 1]))])
    result = refine([sweep.subset(np.arange(points)) for sweep in room[:scans]], given, BEAMS)
    assert not result.is_kept and result.trajectory is given and result.thickness.points == 0


def test_a_step_splits_a_cell_and_a_wall_that_was_seen_twice_does_not():
    rng = np.random.default_rng(0)
    wall, times = rng.uniform(0, (6, 6, 0.02), (30_000, 3)), rng.random(30_000)

    def on_mixed_surfaces(is_raised):
        surfaces = find_surfaces(wall + np.outer(is_raised, [0, 0, 0.08]), times)
        shares = surfaces.sums(is_raised[surfaces.members].astype(int)) / surfaces.counts
        return surfaces.counts[(shares > 0.1) & (shares < 0.9)].sum() / len(wall)

    assert on_mixed_surfaces(wall[:, 0] > 3) < 0.05
    assert on_mixed_surfaces(times > 0.5) > 0.8
