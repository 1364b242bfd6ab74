"""Scenes that mislead a LiDAR: odometry is right in them, or names the stretch."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import scenes
from support.slam import Track, scans_of, tilt_degrees, with_imu

from loopline.simulator.drive import EPOCH
from loopline_odometry.kernels import moving_surfaces
from loopline_odometry.kernels.thresholds import PATCH
from loopline_shared.geometry.stretches import Stretch, extended
from loopline_shared.geometry.time import SECOND
from loopline_shared.messages import Rig, Scan


def seconds_of(problem):
    return (problem.start - EPOCH) / SECOND, (problem.end - EPOCH) / SECOND


@pytest.mark.parametrize("creep", [0.05, 0.3])
def test_lorries_that_creep_off_do_not_take_the_pose_along(creep):
    drive = scenes.queue(32, creep)
    track = Track(drive, drive.messages(10.0))
    assert track.poses[-1, 0, 3] == pytest.approx(0.198, abs=0.006)
    assert not track.problems


def test_with_too_few_beams_to_match_the_background_following_them_is_noticed():
    drive = scenes.queue(24, 0.3)
    assert 4 < seconds_of(Track(drive, drive.messages(10.0)).problems["imu_disagrees"])[0] < 7


def test_without_an_imu_following_them_is_noticed():
    drive = scenes.queue(48, 0.3)
    drive.world._rows = drive.world._rows[:1] + drive.world._rows[-2:]
    track = Track(drive, scans_of(drive.messages(10.0)), Rig())
    assert np.linalg.norm(track.poses[-1, :3, 3]) > 1
    assert 5 < seconds_of(track.problems["moving_scene"])[0] < 9


def test_a_lift_ride_is_named_as_a_disagreement_and_no_sensor_is_blamed():
    def lifted(stamps, rows):
        seconds = (stamps - EPOCH) / SECOND
        return stamps, rows + np.outer((np.abs(seconds - 5.5) < 0.5) * 0.9, [0, 0, 1, 0, 0, 0])

    drive = scenes.room()
    track = Track(drive, with_imu(drive.messages(9.0), lifted), hindsight=True)
    start, end = seconds_of(track.problems["imu_disagrees"])
    assert 4 < start < 5.5 < end < 7.5
    assert track.warnings == ""


def test_a_long_bare_tunnel_is_doubtful_and_a_painted_one_is_not():
    bare, painted = (Track(drive, drive.messages(22.0)) for drive in (scenes.tunnel(paint=False), scenes.tunnel()))
    assert seconds_of(bare.problems["degenerate"])[0] > 8
    assert seconds_of(bare.problems["degenerate"])[1] > 21
    assert not painted.problems


def test_scans_out_of_order_have_failed():
    drive = scenes.street(speed=5.0)
    scans = scans_of(drive.messages(4.0))
    swapped = [
        Scan(stamp=scan.stamp, points=scans[at ^ (at > 11)].points, offsets=scans[at ^ (at > 11)].offsets)
        for at, scan in enumerate(scans)
    ]
    assert Track(drive, swapped, Rig()).problems["implausible_motion"].is_fatal


def test_a_long_blind_stretch_without_an_imu_is_doubtful():
    drive = scenes.street(speed=2.0, sway=0.0)
    scans = [
        Scan(stamp=scan.stamp, points=scan.points[:5]) if 20 <= at < 40 else scan
        for at, scan in enumerate(scans_of(drive.messages(5.0)))
    ]
    assert seconds_of(Track(drive, scans, Rig()).problems["no_fit"]) == pytest.approx((2.3, 4.0), abs=0.3)


@pytest.mark.parametrize("has_imu", [True, False])
def test_a_2d_scanner_is_tracked_as_planar_motion(has_imu):
    drive = scenes.room(beams=1, columns=720, elevations=(0, 0))
    messages = list(drive.messages(12.0))
    track = Track(drive, messages if has_imu else scans_of(messages), hindsight=True)
    assert track.ate < 0.02
    assert np.abs(track.poses[:, 2, 3]).max() < 0.02
    assert tilt_degrees(track.poses, track.truth) < 1
    assert (set(track.tracking), track.problems) == ({"good"}, {})


def test_dust_that_hides_most_of_the_scene_does_not_drag_the_pose():
    drive = replace(scenes.street(speed=3.0, length=15), beams=16, elevations=(-15, 15), columns=900)

    def dusty(scan):
        ranges = np.linalg.norm(scan.points, axis=1)
        stopped = np.minimum(0.8 + np.random.default_rng(scan.stamp).exponential(3, len(ranges)), ranges)
        intensity = np.where(stopped < ranges, 0.01, scan.intensity)
        points = scan.points * (stopped / ranges)[:, None]
        return Scan(stamp=scan.stamp, points=points, intensity=intensity, offsets=scan.offsets)

    during = range(EPOCH + 4 * SECOND, EPOCH + 9 * SECOND)
    track = Track(drive, [dusty(m) if isinstance(m, Scan) and m.stamp in during else m for m in drive.messages(10.0)])
    assert (track.runs, track.problems) == (1, {})
    assert track.ate < 0.03


def test_the_kernels_for_movers_against_numpy():
    rng = np.random.default_rng(0)
    points, origin = rng.uniform(-6, 6, (4000, 3)), np.array([0.5, 0, 9.0])
    normals = np.eye(3)[rng.integers(3, size=4000)]
    misses = rng.normal(0, 0.02, 4000) + 0.05 * ((points[:, 0] > 3) & (normals[:, 2] > 0))
    variances = np.where(rng.random(4000) < 0.1, np.inf, 0.02**2)
    matches = np.column_stack([normals, (normals * points).sum(axis=1) - misses, variances])
    is_matched, ranges = variances < np.inf, np.linalg.norm(points - origin, axis=1)

    sigmas, far = np.clip(misses / 0.02, -3, 3), is_matched & (ranges > 11)
    scatter, width, offset = moving_surfaces.background(points, matches, origin, 11.0, 5.0)
    plain, rays = normals[far].T @ normals[far], (points - origin)[far]
    assert np.allclose(scatter, plain[np.triu_indices(3)])
    assert width**2 == pytest.approx(np.linalg.eigvalsh(rays.T @ rays)[1] / far.sum())
    assert offset == pytest.approx(np.linalg.norm(np.linalg.solve(plain + 5 * np.eye(3), sigmas[far] @ normals[far])))

    near = is_matched & (ranges <= 11)
    keys = np.column_stack([np.floor(points / 3), normals.argmax(axis=1)])[near]
    groups, sides = np.unique(keys, axis=0, return_inverse=True)[1], np.sign((normals * (origin - points)).sum(axis=1))
    counts, sums = np.bincount(groups), np.bincount(groups, (sides * sigmas)[near])
    moved = np.flatnonzero((counts >= PATCH.fewest_points) & (np.abs(sums) > PATCH.moved * counts))
    patches = moving_surfaces.moved_patches(points, matches, origin, 3.0, 11.0)
    assert len(moved) > 3
    assert np.allclose(np.sort(patches[:, 0]), np.sort([points[near][groups == group, 0].mean() for group in moved]))

    is_close = np.linalg.norm(points[:, None] - patches[:, :3], axis=2) < 2
    is_alike = np.abs(normals @ patches[:, 3:6].T) > PATCH.same_face
    assert np.array_equal(
        moving_surfaces.near_patches(points, matches, patches, 2.0), is_matched & (is_close & is_alike).any(1)
    )


@given(st.lists(st.tuples(st.integers(0, 900), st.integers(0, 3), st.floats(0, 9)), max_size=120))
def test_stretches_cover_every_moment_in_order_and_stay_few(moments):
    stretches = []
    for start, length, worst in moments:
        stretches = extended(stretches, Stretch(start * SECOND, (start + length) * SECOND, worst))
    assert len(stretches) <= 50
    assert all(a.end < b.start for a, b in pairwise(stretches))
    for start, length, worst in moments:
        assert any(
            s.start <= start * SECOND and (start + length) * SECOND <= s.end and s.worst >= worst for s in stretches
        )
