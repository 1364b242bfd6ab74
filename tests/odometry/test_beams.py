"""Self-calibration of the beams: its kernels against plain NumPy, and its parts on sweeps with known errors."""

from functools import cache

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support import scenes
from support.slam import Track

from loopline_odometry.calibration.beam_adjustment import Evidence, View, adjust, normal_equations_without_planes
from loopline_odometry.calibration.beam_model import BeamModel, Beams, find_beams
from loopline_odometry.calibration.beam_terms import shown_model
from loopline_odometry.calibration.kernels import beams as columns
from loopline_odometry.calibration.kernels.beams import OFFSETS, WAVES, beam_rows
from loopline_odometry.calibration.kernels.shared_planes import fit_shared_planes, number_voxels
from loopline_odometry.odometry import OdometryPipeline
from loopline_odometry.preprocessing.sweep import Sweep
from loopline_shared.config.settings import OdometrySettings
from loopline_shared.geometry.se3 import make_pose
from loopline_shared.kernels.thresholds import VOXELS
from loopline_shared.messages import Rig, Scan

ELEVATIONS = np.radians(np.linspace(-15, 15, 16))


def points_at(azimuth, elevation, ranges=1.0):
    flat = np.cos(elevation)
    return (np.array([flat * np.cos(azimuth), flat * np.sin(azimuth), np.sin(elevation)]) * ranges).T.copy()


def sweep_of(points):
    times = np.zeros(len(points), np.float32)
    return Sweep(0, points.astype(np.float32), times, times, 0.1)


def random_rays(count, seed=0):
    rng = np.random.default_rng(seed)
    return rng.uniform(-np.pi, np.pi, count), rng.integers(16, size=count), rng.uniform(2, 20, count)


@cache
def sixteen_beams():
    azimuth, beam, ranges = random_rays(3000)
    return find_beams(points_at(azimuth, ELEVATIONS[beam], ranges))


def still(pose):
    return np.array([pose[:3]] * 2)


def test_beams_are_found_by_elevation_alone_and_only_where_there_are_any():
    assert np.allclose(sixteen_beams().sines, np.sin(ELEVATIONS))
    rng, azimuth = np.random.default_rng(0), random_rays(20000)[0]
    livox, deskewed = rng.uniform(-0.1, 0.9, 20000), rng.choice(ELEVATIONS, 20000) + rng.normal(0, 0.006, 20000)
    dense = rng.choice(np.radians(np.linspace(-22, 22, 128)), 20000)
    assert [len(find_beams(points_at(azimuth, each)).sines) for each in (livox, deskewed, dense)] == [1, 1, 64]


def test_points_are_corrected_by_their_beam_and_their_azimuth():
    azimuth, beam, ranges = random_rays(500)
    model = BeamModel(sixteen_beams(), np.random.default_rng(1).normal(0, 2e-4, OFFSETS + 48))
    model.offsets[:, 2] *= 100
    phases = np.outer(azimuth, np.arange(1, WAVES // 2 + 1))
    waves, own = np.dstack([np.sin(phases), np.cos(phases)]).reshape(500, -1), model.offsets[beam]
    expected = points_at(
        azimuth + own[:, 1] + waves @ model.intrinsics[:WAVES],
        ELEVATIONS[beam] + own[:, 0] + waves[:, 2:] @ model.intrinsics[WAVES:OFFSETS],
        ranges + own[:, 2],
    )
    corrected = model.corrected(sweep_of(points_at(azimuth, ELEVATIONS[beam], ranges)))
    assert np.allclose(corrected.points, expected, atol=1e-3)


def test_the_rows_match_finite_differences():
    azimuth, beam, ranges = random_rays(60)
    sweep, axes = sweep_of(points_at(azimuth, ELEVATIONS[beam], ranges)), Rotation.random(60, 1).as_matrix()
    poses = still(make_pose(axes[0], (1, 2, 3)))
    placed, normals, owners = sweep.place(poses).points, axes[:, 0], np.arange(60)
    planes = np.c_[placed - 0.2 * axes[:, 1] - 0.3 * axes[:, 2], normals, axes[:, 1], np.ones(60)]
    rows, labels = beam_rows(sweep.points, placed, 0 * owners, poses, sixteen_beams().table, owners, planes)
    assert np.allclose(rows[:, columns.SURFACE :], [1, 0.2, 0.3, 0.04, 0.06, 0.09], atol=1e-3)

    steps = [BeamModel(sixteen_beams(), 1e-3 * step).corrected(sweep) for step in np.eye(OFFSETS + 48)]
    numeric = np.array([((each.place(poses).points - placed) * normals).sum(axis=1) / 1e-3 for each in steps]).T
    whole = np.c_[numeric, np.cross(placed - [1, 2, 3], normals), normals, np.zeros(60)]
    assert np.allclose(written_out(rows, labels, 16, 1), whole, atol=0.01)


def written_out(rows, labels, beams, views):
    waves = columns.SECTOR_WAVES[labels[:, columns.SECTOR]]
    own_beam = np.eye(beams)[labels[:, columns.BEAM], :, None] * rows[:, None, : columns.POSE]
    own_pose = np.eye(views)[labels[:, columns.VIEW], :, None] * rows[:, None, columns.POSE : columns.RESIDUAL]
    harmonics = rows[:, [columns.AZIMUTH]] * waves, rows[:, [columns.ELEVATION]] * waves[:, 2:]
    return np.c_[
        *harmonics, own_beam.reshape(len(rows), -1), own_pose.reshape(len(rows), -1), rows[:, columns.RESIDUAL]
    ]


@pytest.mark.parametrize(("beams", "views", "count"), [(1, 2, 3000), (16, 3, 3000), (3, 8, 3000), (16, 8, 0)])
def test_eliminating_the_planes_gives_the_schur_complement(beams, views, count):
    rng = np.random.default_rng(0)
    rows, labels = (
        rng.normal(size=(count, columns.ROW)),
        rng.integers(0, [1024, beams, views, 160], (count, 4), np.int32),
    )
    labels[labels[:, columns.PLANE] == 7, columns.PLANE] = 8
    whole, surfaces = written_out(rows, labels, beams, views) if count else np.zeros((0, 1)), rows[:, columns.SURFACE :]
    plain = whole.T @ whole
    for plane in np.unique(labels[:, columns.PLANE]):
        own = labels[:, columns.PLANE] == plane
        coupling, block = surfaces[own].T @ whole[own], surfaces[own].T @ surfaces[own] + np.diag([1e-6] * 3 + [1] * 3)
        plain -= coupling.T @ np.linalg.solve(block, coupling)
    assert np.allclose(result_of(normal_equations_without_planes(rows, labels, OFFSETS + 3 * beams, views)), plain)


def test_a_plane_is_a_thin_voxel_that_several_sweeps_see():
    rng = np.random.default_rng(0)
    floor, bush = rng.uniform(-0.3, 0.5, (2, 50, 3)) * [[[1, 1, 0.02]], [[1, 1, 1]]]
    points = np.concatenate([floor, floor + 3, bush - 3])
    owners = number_voxels(points, 1.0)
    assert owners.tolist() == [0] * 50 + [1] * 50 + [2] * 50
    scattered = rng.uniform(-3, 3, (500, 3))
    cells, numbers = np.floor(scattered + VOXELS.level_offset), number_voxels(scattered, 1.0)
    assert np.array_equal(numbers[:, None] == numbers, (cells[:, None] == cells).all(axis=2))

    planes = fit_shared_planes(points, np.r_[np.arange(50), np.zeros(50, int), np.arange(50)], owners, 1.0)
    assert (planes[:, columns.VARIANCE] > 0).tolist() == [True, False, False]
    assert np.allclose(planes[0, :3], floor.mean(axis=0))
    assert abs(planes[0, 3:6] @ np.linalg.eigh(np.cov(floor.T))[1][:, 0]) == pytest.approx(1)


def evidence_of(intrinsics, sigma=2e-5):
    information = np.eye(len(intrinsics)) / sigma**2
    noise = np.random.default_rng(0).normal(0, sigma, len(intrinsics))
    return Evidence(information, information @ (intrinsics + noise))


def shown(changes, sigma=2e-5):
    intrinsics = np.zeros(OFFSETS + 48)
    intrinsics[list(changes)] = list(changes.values())
    return shown_model(evidence_of(intrinsics, sigma), BeamModel.of(sixteen_beams(), 0.0)).intrinsics


def test_a_term_is_held_until_it_is_shown():
    second_harmonic = {2: 1e-3}
    assert not shown(second_harmonic, sigma=1e-3)[2:].any()
    assert np.flatnonzero(shown(second_harmonic)).tolist() == [2, 3]
    assert shown(second_harmonic)[2] == pytest.approx(1e-3, abs=1e-4)


def test_a_term_that_the_scene_could_fake_is_not_applied():
    assert not shown({WAVES: 5e-4}).any()
    assert shown({WAVES: 2e-3}).any()


def test_harmonics_that_may_be_aliases_are_held():
    assert np.flatnonzero(shown({0: 6e-3, 4: 2e-3, 20: 1e-3})).tolist() == [0, 1]


def test_beams_that_differ_little_bound_the_patterns_that_hardly_show():
    model = BeamModel.of(sixteen_beams(), 0.0)
    smooth, truth = np.zeros((2, len(model.intrinsics)))
    smooth[OFFSETS + 1 :: 3] = np.linspace(-1, 1, 16) / np.linalg.norm(np.linspace(-1, 1, 16))
    truth[OFFSETS + 1 :: 3] = np.tile([5e-4, -5e-4, -5e-4, 5e-4], 4)
    information = (np.eye(len(truth)) - np.outer(smooth, smooth)) / 2e-5**2 + np.outer(smooth, smooth) / 2e-3**2
    found = shown_model(Evidence(information, information @ (truth + 4e-3 * smooth)), model)
    assert np.allclose(found.intrinsics, truth, atol=2e-4)


def adjusted(ranges_of, voxel, time=-0.05):
    """Gives the evidence of exact beams with range noise, along a surface that is the same at every x."""
    model, views = BeamModel.of(Beams(), 0.0), []
    for index in range(8):
        azimuth, beam, _ = random_rays(6000, index)
        rays = points_at(azimuth, ELEVATIONS[beam])
        ranges = ranges_of(rays) + np.random.default_rng(index).normal(0, 0.03, 6000)
        sweep = sweep_of((rays * ranges[:, None])[(ranges > 0) & (ranges < 40)])
        sweep.times[:] = time
        views.append(View(sweep, sweep.place(still(make_pose(None, (1.7 * index, 0, 0))))))
    return result_of(adjust(views, model, voxel))


def result_of(work):
    while True:
        try:
            next(work)
        except StopIteration as end:
            return end.value


def test_a_curved_lining_is_no_error_of_the_beams():
    evidence = adjusted(lambda rays: 4 / np.hypot(rays[:, 1], rays[:, 2]), 2.0)
    information = evidence.information + np.eye(len(evidence.vector)) / 0.005**2
    assert evidence.vector @ np.linalg.solve(information, evidence.vector) < 5**2


def test_deskewed_scans_count_for_less():
    raw, deskewed = (adjusted(lambda rays: -1 / rays[:, 2], 2.0, time).information for time in (-0.05, 0.0))
    assert deskewed[OFFSETS, OFFSETS] < raw[OFFSETS, OFFSETS] / 2


def test_the_derivatives_do_not_depend_on_range_noise():
    ray = points_at(np.zeros(2), np.full(2, ELEVATIONS[4]))
    points = (ray * (-1 / ray[:, 2] + [-0.1, 0.1])[:, None]).astype(np.float32)
    floor, first = np.array([[8.0, 0, -1, 0, 0, 1, 1, 0, 0, 1]]), np.zeros(2, np.int64)
    rows, _ = beam_rows(points, points.astype(float), first, still(np.eye(4)), first[:1], first, floor)
    assert np.allclose(*np.delete(rows, columns.RESIDUAL, axis=1), atol=0.01)


def test_the_sample_is_free_of_the_bias_of_downsampling():
    azimuth = np.linspace(0.3, 1.2, 20000)
    ranges = 3 / np.sin(azimuth) + np.random.default_rng(0).normal(0, 0.02, 20000)
    scan = Scan(
        stamp=0,
        points=np.concatenate(
            [points_at(azimuth, np.full(20000, 0.0), ranges) + np.array([0, 0, z]) for z in range(4)]
        ),
    )
    sweep = OdometryPipeline(OdometrySettings(), Rig()).preprocess(scan)
    assert np.std(sweep.sample.points[:, 1]) < 0.02 < np.std(sweep.points[:, 1])


def test_odometry_learns_each_beam_and_a_second_harmonic_from_unordered_scans():
    rng = np.random.default_rng(0)
    errors = np.radians(np.tile([0.2, -0.2, -0.2, 0.2], 4) - 0.1)
    drive = scenes.street(
        speed=10.0, length=170, beams=16, elevations=(-15, 15), elevation_error=errors, azimuth_errors=(0, 0.004)
    )
    messages = list(drive.messages(16.0))  # four windows, as the beam at -1 degree meets little ground
    for index, scan in enumerate(messages):
        if isinstance(scan, Scan):
            order = rng.permutation(len(scan.points))
            points = scan.points[order]
            points[::40] = np.nan
            messages[index] = Scan(stamp=scan.stamp, points=points, offsets=scan.offsets[order])
    model = Track(drive, messages).odometry.beams.model
    assert model.intrinsics[2:4] == pytest.approx([0.004, 0], abs=6e-4)
    assert model.offsets[:8, 0] == pytest.approx(errors[:8], abs=1.2e-3)


@pytest.mark.parametrize(("lidars", "self_calibrate"), [(2, True), (1, False)])
def test_without_calibration_only_the_known_correction_is_applied(lidars, self_calibrate):
    drive = scenes.street(speed=10.0, beams=8, columns=300, azimuth_errors=(0.005,))
    rig = Rig(imu_from_lidar=drive.imu_from_lidar, lidars=lidars, elevation_correction=1e-3)
    model = Track(drive, drive.messages(4.0), rig, self_calibrate=self_calibrate).odometry.beams.model
    assert model.intrinsics[model.intrinsics != 0].tolist() == [1e-3]
