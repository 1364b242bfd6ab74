"""The tiles' kernels against plain NumPy, their format, and how a robot keeps its copy current."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import scenes
from support.localizing import robot_tiles
from support.posed import posed_keyframes

from loopline_odometry.localization.last_pose import LastPose
from loopline_odometry.localization.prior_map import PriorMap
from loopline_odometry.uplink.tile_sync import TileSync
from loopline_shared.geometry.se3 import make_pose
from loopline_shared.kernels.cells import aligned_zeros
from loopline_shared.messages.wire import WireError, decode, encode
from loopline_shared.relocalization import tiles
from loopline_shared.relocalization.kernels import occupied, planes, polar
from loopline_shared.relocalization.surfaces import MeasuredPoints, blocks_of, is_upright, occupied_cells, planes_of
from loopline_shared.store.tile_folder import INDEX, TileFolder

seeds = st.integers(0, 2**32 - 1)


def table_of(points):
    keys, masks = aligned_zeros((1 << 16,), np.int64), aligned_zeros((1 << 16, 1), np.int64)
    occupied.put_blocks(keys, masks, *blocks_of(occupied_cells(points)))
    return keys, masks


def are_in_cubes(points, others, side):
    return (np.floor(points / side)[:, None] == np.floor(others / side)).all(axis=2).any(axis=1)


@given(seeds, st.sampled_from([1, 2, 4]))
def test_occupied_cubes_and_their_counts(seed, cells):
    mapped, points = np.random.default_rng(seed).uniform(-2, 2, (2, 200, 3))
    table, side, position = table_of(mapped), cells * occupied.CELL, np.array([0.3, -0.2, 0.1])
    assert np.array_equal(occupied.are_occupied(*table, points, cells), are_in_cubes(points, mapped, side))
    moved = points[:, [1, 0, 2]] * [-1, 1, 1] + position
    corners = [are_in_cubes(moved + np.array([x, y, 0]), mapped, side) for x in (-0.1, 0.1) for y in (-0.1, 0.1)]
    hits, near = occupied.count_hits(*table, points, np.full(200, 0.1), np.array([np.pi / 2]), position[None], cells)
    assert hits[0, 0] == (exact := are_in_cubes(moved, mapped, side)).sum()
    assert near[0, 0] == np.any([exact, *corners], axis=0).sum()


@given(seeds)
def test_common_cells_at_every_yaw(seed):
    words = np.random.default_rng(seed).integers(-(2**63), 2**63, (4, polar.RINGS))
    bits = np.unpackbits(words.view(np.uint8), bitorder="little").reshape(4, polar.RINGS, polar.SECTORS)
    plain = [[(image & np.roll(bits[0], yaw, axis=1)).sum() for yaw in range(polar.SECTORS)] for image in bits[1:]]
    assert np.array_equal(polar.count_common(words[1:], words[0]), plain)


@given(st.floats(0.5, 25), st.floats(-np.pi, np.pi), st.floats(-3, 3))
def test_a_point_marks_its_ring_and_sector_if_it_is_in_the_band(distance, angle, height):
    point = np.array([[distance * np.cos(angle), distance * np.sin(angle), height]])
    image = polar.polar_images(point + 5, np.full((1, 3), 5.0), 1.0, 30.0, 1.0, 0.05)[0]
    rings, sectors = np.nonzero(np.unpackbits(image.view(np.uint8), bitorder="little").reshape(polar.RINGS, -1))
    if abs(abs(height) - 1 - 0.05 * distance) > 1e-6:
        assert bool(len(rings)) == (abs(height) < 1 + 0.05 * distance)
    assert np.all(np.abs(rings + 0.5 - np.arcsinh(distance * polar.SECTOR) / polar.SECTOR) <= 0.5 + 1e-9)
    assert np.all(np.cos(sectors * polar.SECTOR - angle) >= np.cos(0.25 / distance + polar.SECTOR / 2) - 1e-9)


def test_a_plane_is_the_weighted_fit_of_its_voxels_points():
    rng = np.random.default_rng(0)
    points, ranges = rng.uniform(0.35, 1.9, (80, 3)) * [1, 1, 0.02] + [0, 0, 1], rng.uniform(0, 60, 80)
    keys, rows = aligned_zeros((64,), np.int64), aligned_zeros((64, 32), np.float64)
    planes.add_moments(keys, rows, points, ranges, 4)
    (centroid,), (shape,) = planes.fit_planes(keys, rows, 4)
    weights = 1 / (1 + (ranges / 15) ** 2)
    assert np.allclose(centroid, np.average(points, axis=0, weights=weights))
    assert abs(shape[:3] @ np.linalg.eigh(np.cov(points.T, aweights=weights))[1][:, 0]) > 1 - 1e-6


def test_a_beam_passes_through_a_wall_but_not_past_its_rim_nor_up_to_it():
    wall = np.random.default_rng(0).uniform((10, 8, 0), (10.02, 12, 3), (5000, 3))
    keys, rows = aligned_zeros((1 << 12,), np.int64), aligned_zeros((1 << 12, planes.MATCHED_COLUMNS), np.float32)
    planes.put_planes(keys, rows, *planes_of([MeasuredPoints(wall, np.zeros(5000))], occupied_cells(wall), np.zeros(3)))
    ends = np.array([(14, 10, 1.5), (14, 14.1, 1.5), (10.1, 10.5, 1.5), (8, 10, 1.5)], float)
    origins = np.tile([6.0, 10, 1.5], (4, 1))
    passed = occupied.pass_through(*table_of(wall), keys, rows, origins, ends, np.arange(1, 5))
    assert passed.tolist() == [True, False, False, False]


@given(seeds)
def test_upright_points_have_another_above_or_below(seed):
    points = (np.random.default_rng(seed).integers((-3, -3, -60), (3, 3, 60), (60, 3)) + 0.5) * [0.5, 0.5, 0.05]
    rises = np.abs(points[:, None, 2] - points[:, 2])
    is_over = (points[:, None, :2] == points[:, :2]).all(axis=2) & (rises > 0.54) & (rises < 1.61)
    assert np.array_equal(is_upright(points), is_over.any(axis=1))


@given(st.sampled_from([tiles.read_planes, tiles.read_blocks, tiles.read_places]), st.binary(max_size=60))
def test_a_malformed_record_is_refused(read, record):
    with pytest.raises(WireError):
        read((0, 0), record)


@pytest.fixture(scope="module")
def keyframes():
    return posed_keyframes(scenes.street(length=330, speed=30, beams=8, columns=200), range(0, 110, 4))


def synced(sync, server, most=1000):
    """Passes requests and answers over the wire, and returns how many tiles were fetched."""
    before = sync.fetched
    sync.connection_was_cut()
    while (request := sync.due()) and sync.fetched - before < most:
        sync.sent()
        sync.receive(decode(encode(server.answer(decode(encode(request)), {}, 0))))
    return sync.fetched - before


def moved(keyframes, first, metres):
    step = make_pose(None, (0, metres, 0))
    return keyframes[:first] + [
        each.model_copy(update={"odom_from_lidar": step @ each.odom_from_lidar}) for each in keyframes[first:]
    ]


def test_a_robot_fetches_only_the_tiles_that_have_changed(keyframes, tmp_path):
    total = synced(TileSync("m", TileFolder(tmp_path)), robot_tiles(keyframes))
    rebooted = TileSync("m", TileFolder(tmp_path))
    assert len(rebooted.tiles.entries) == total > 12
    assert synced(rebooted, robot_tiles(keyframes)) == synced(rebooted, robot_tiles(moved(keyframes, 0, 0.004))) == 0
    last_x = keyframes[-1].odom_from_lidar[0, 3]
    assert (
        0
        < synced(rebooted, robot_tiles(moved(keyframes, -1, 0.1)))
        <= sum(east >= (last_x - 60) // 64 for east, _ in rebooted.tiles.entries)
        < total
    )
    synced(rebooted, robot_tiles(keyframes[:8]))
    assert len(rebooted.tiles.entries) < total


def test_small_moves_do_not_add_up_unnoticed(keyframes, tmp_path):
    sync = TileSync("m", TileFolder(tmp_path))
    fetched = [synced(sync, robot_tiles(moved(keyframes[:3], 0, metres))) for metres in (0, 0.006, 0.012)]
    assert fetched[1] == 0 < fetched[2]


def test_a_fetch_that_is_cut_short_leaves_the_old_version_whole(keyframes, tmp_path):
    sync = TileSync("m", TileFolder(tmp_path))
    synced(sync, robot_tiles(keyframes[:5]))
    old, server = sync.tiles, robot_tiles(moved(keyframes[:5], 0, 0.5))
    assert synced(sync, server, most=2) == 2
    kept = TileFolder(tmp_path).open()
    assert sync.tiles is old and kept.entries == old.entries and all(map(kept.is_whole, kept.entries))
    assert synced(sync, server) == len(sync.tiles.entries) - 2 and sync.tiles.entries != old.entries


def test_damage_on_the_robots_disk_is_named_and_fetched_again(keyframes, tmp_path, caplog):
    sync, server = TileSync("m", TileFolder(tmp_path)), robot_tiles(keyframes[:5])
    total, places = synced(sync, server), len(PriorMap(sync.tiles).places.scales)
    pack = tmp_path / sync.tiles.entries[0, 0].name
    pack.write_bytes(pack.read_bytes()[:-20] + bytes(20))
    assert len(PriorMap(sync.tiles).places.scales) < places and "(0, 0) is damaged" in caplog.text
    assert synced(sync, server) == 1 and len(PriorMap(sync.tiles).places.scales) == places
    (tmp_path / INDEX).write_bytes(b"\1\2\3\4\5")
    assert synced(TileSync("m", TileFolder(tmp_path)), server) == total and "cannot be read" in caplog.text


def test_the_last_pose_outlasts_a_reboot_and_is_not_written_while_parked(tmp_path):
    path, pose = tmp_path / "last", make_pose(None, (3, 4, 5))
    LastPose(path).keep(pose)
    written, last = path.stat().st_ino, LastPose(path)
    assert np.allclose(last.pose, pose)
    last.keep(make_pose(None, (3.01, 4, 5)))
    assert path.stat().st_ino == written
    last.keep(None)
    assert LastPose(path).pose is None
    path.write_text("1 2 nan")
    assert LastPose(path).pose is None
