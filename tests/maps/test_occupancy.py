"""The occupancy grid marks what would stop a ground robot, and frees only ground that was seen or driven on."""

import io
from functools import cache
from unittest import mock

import numpy as np
import pytest
from PIL import Image
from pydantic import ValidationError
from support.buildings import ACROSS, HALL, block, hall, map_points_of, mapped, room
from support.records import keyframe

from loopline_maps.exports.formats import write_export
from loopline_maps.exports.nav2 import raster_around
from loopline_maps.occupancy import FREE, OCCUPIED, UNKNOWN
from loopline_maps.occupancy.evidence import Evidence
from loopline_maps.occupancy.grid import Raster, StoreyGrid
from loopline_maps.occupancy.shading import shade_cells
from loopline_maps.occupancy.storeys import find_storeys
from loopline_maps.occupancy.surface import Surface
from loopline_maps.occupancy.thresholds import BLOCKS
from loopline_maps.occupancy.way import Way
from loopline_maps.tiles.maker import TileMaker
from loopline_shared.config.settings import OccupancySettings
from loopline_shared.geometry.se3 import invert, make_pose, transform
from loopline_shared.messages import PackedCloud, TileRequest
from loopline_shared.messages.backend import MAP_FRAME


def grid_of(keyframes, south=0, rows=480, **robot):
    """Returns a function from west, east, south and north to the shades there, less a `margin`."""
    map_points = map_points_of(keyframes)
    grid = StoreyGrid(map_points, find_storeys(map_points, MAP_FRAME)[0], OccupancySettings(**robot))
    shades = grid.draw(Raster(0, south, 0.1, 480, rows))[::-1]

    def look(*sides, margin=0.0):
        edges = np.array(sides) + margin * np.array([1, -1, 1, -1]) - [0, 0, south, south]
        west, east, low, high = np.rint(10 * edges).astype(int)
        return shades[low:high, west:east]

    return look


@cache
def hall_grid(**robot):
    return grid_of(hall(), -9, 180, **robot)


def share(shades, shade):
    return (shades == shade).mean()


def with_points(each, points):
    """Returns a keyframe that also saw `points`, which are in the map's frame."""
    cloud = np.vstack([each.cloud.unpack().points, transform(invert(each.odom_from_lidar), np.array(points, float))])
    return each.model_copy(update={"cloud": PackedCloud.of(cloud, np.zeros(len(cloud)))})


@pytest.mark.parametrize("name", ["pit", "pallet", "low bar", "steep ramp"])
def test_a_hazard_is_occupied_even_beside_the_way_or_over_it(name):
    shades = hall_grid()(*HALL[name], margin=0.2)
    assert share(shades, OCCUPIED) > 0.8
    assert share(shades, FREE) < 0.05


def test_a_thin_pole_beside_the_way_stays():
    assert OCCUPIED in hall_grid()(*HALL["pole"], margin=-0.1)


def test_a_kerb_is_an_unbroken_line():
    west, east, south, _ = HALL["pavement"]
    assert (hall_grid()(west + 1, east - 1, south - 0.3, south + 0.3) == OCCUPIED).any(axis=0).all()


def test_the_floor_and_a_gentle_ramp_are_free():
    for sides in ((8, 11, -4, 4), (23, 40, -1.5, 1.3), (30.3, 31.7, -4.5, -1.5)):
        assert share(hall_grid()(*sides), FREE) > 0.99


@pytest.mark.parametrize("name", ["closed room", "car"])
def test_what_was_not_seen_or_only_from_below_is_unknown(name):
    assert share(hall_grid()(*HALL[name], margin=0.4), UNKNOWN) > 0.95


def test_a_robot_that_is_lower_and_climbs_better_gets_more_room():
    look = hall_grid(robot_height=1.0, max_step=0.2, max_slope=30)
    for name in ("low bar", "pallet"):
        assert OCCUPIED not in look(*HALL[name])
    assert OCCUPIED not in look(23, 29, 1.5, 2.5)
    assert share(look(24.2, 24.8, -3.5, -2.5), FREE) == 1
    assert share(look(*HALL["pit"], margin=0.2), OCCUPIED) > 0.8


def test_a_wide_robot_that_climbs_badly_gets_less_but_nothing_is_inflated():
    look, between_pit_and_pallet = hall_grid(robot_radius=0.8, max_slope=4), (13.4, 13.8, -0.1, 0.2)
    assert share(hall_grid()(*between_pit_and_pallet), FREE) == share(look(*between_pit_and_pallet), OCCUPIED) == 1
    assert share(look(30.3, 31.7, -4, -3), OCCUPIED) > 0.9
    assert OCCUPIED not in look(11, 15, -4.8, -4)  # along a wall at y = -5


def test_a_step_must_be_lower_than_the_robot():
    with pytest.raises(ValidationError, match="below robot_height"):
        OccupancySettings(robot_height=0.3, max_step=0.4)


def test_what_later_beams_went_through_is_cleared():
    keyframes = mapped(room(), ACROSS, every=0.6)
    person = np.mgrid[24:24.4:0.1, 26:26.4:0.1, 0.25:0.6:0.15].reshape(3, -1).T
    keyframes[5] = with_points(keyframes[5], person)
    look = grid_of(keyframes)
    assert share(look(24, 24.4, 26, 26.4), OCCUPIED) < 0.2
    seen_often = [with_points(each, person) for each in keyframes]
    assert share(grid_of(seen_often)(24, 24.4, 26, 26.4), OCCUPIED) > 0.8


def test_the_ground_around_a_lone_hit_clears_it_where_no_beam_does():
    ground = np.mgrid[10:20:0.2, 10:20:0.2, 0:1].reshape(3, -1).T + 0.05 * np.array([1, 1, 0])
    lone, several = [(17.05, 17.05, 1.2)], [(13.05, 17.05, z) for z in (1.0, 1.2, 1.4, 1.6)]
    each = keyframe(0, make_pose(None, (15, 12, 0.6)), points=0, ground=np.array([0, 0, 1, 0.6]))
    look = grid_of([with_points(each, [*ground, *lone, *several])])
    assert OCCUPIED not in look(16, 18, 16, 18)
    assert OCCUPIED in look(12, 14, 16, 18)


def occupied_by(hits, layer):
    """Tells which cells are occupied if they have `hits` (30 x 30) in one layer. The way runs along row 15."""
    no, level = np.zeros((30, 30), bool), np.zeros((30, 30), np.float32)
    is_solid = (hits > 0)[..., None] & (np.arange(19) == layer)
    positions = np.column_stack([np.arange(0, 30, 0.5), np.full(60, 15.5), np.zeros(60)])
    way = Way(positions, np.full(60, 1.0), np.zeros(60), np.zeros(60))
    surface, evidence = Surface(level, level, ~no, no, no), Evidence(is_solid, hits, no, ~no)
    return shade_cells(surface, evidence, way, 0.1, OccupancySettings()) == OCCUPIED


def test_the_way_outweighs_few_hits_but_neither_many_nor_a_bar_over_the_sensor():
    line = np.zeros((30, 30), int)
    line[:, 10] = 1
    assert not occupied_by(line, layer=2)[12:19].any()
    assert occupied_by(3 * line, layer=2)[:, 10].all()
    assert occupied_by(line, layer=15)[:, 10].all()


def test_a_wall_in_the_outermost_driven_cells_moves_out_by_one():
    wall = np.zeros((30, 30), int)
    wall[18] = 9
    assert np.array_equal(occupied_by(wall, layer=2), np.roll(wall > 0, 1, axis=0))


def test_a_crowded_block_takes_a_bounded_number_of_keyframes_from_all_over_it():
    places = np.random.default_rng(0).uniform(20, 28, (700, 2))
    map_points = map_points_of([keyframe(i, make_pose(None, (*xy, 0)), points=0) for i, xy in enumerate(places)])
    grid = StoreyGrid(map_points, find_storeys(map_points, MAP_FRAME)[0], OccupancySettings())
    with mock.patch.object(map_points, "placed", wraps=map_points.placed) as placed:
        grid.draw(Raster(20, 20, 0.1, 10, 10))
    (nodes, _), _ = placed.call_args
    assert 100 < len(nodes) <= BLOCKS.most_keyframes
    assert np.ptp(places[nodes], axis=0).min() > 7.5


def test_a_door_that_was_driven_through_is_open_and_its_wall_is_whole():
    world = room()
    block(world, 24, 24.1, 16, 32, 0, 4)
    look = grid_of(mapped(world, ACROSS))
    assert share(look(23, 25, 23.8, 24.2), FREE) == 1
    for south, north in ((21, 23.5), (24.5, 27)):
        assert (look(23.8, 24.3, south, north) == OCCUPIED).any(axis=1).all()


def test_a_wall_that_the_rig_brushed_keeps_no_hole():
    world = room()
    block(world, 18, 30, 24.3, 24.4, 0, 2)
    look = grid_of(mapped(world, np.add(ACROSS, (0, 0.05, 0))))
    assert (look(19, 29, 24.2, 24.6) == OCCUPIED).any(axis=0).mean() > 0.95
    assert (look(19, 29, 24.2, 24.6) != FREE).any(axis=0).all()


def test_a_step_that_the_rig_took_stays_closed_to_a_robot_that_cannot():
    world = room()
    block(world, 24, 38, 16, 32, 0, 0.15)
    look = grid_of(mapped(world, [(13, 24, 0), (23, 24, 0), (25, 24, 0.15), (38, 24, 0.15)]))
    assert (look(23.3, 24.7, 22, 26) == OCCUPIED).any(axis=1).all()


def test_the_way_is_free_where_no_ground_was_seen_but_not_up_stairs_or_across_a_gap():
    heights = np.clip(np.arange(30) - 10, 0, 3) * 0.6
    poses = [make_pose(None, (x + 0.5, 5.05, z)) for x, z in enumerate(heights)]
    keyframes = [keyframe(index, pose, cloud=None) for index, pose in enumerate(poses) if not 20 < index < 24]
    look = grid_of(keyframes)
    assert share(look(1, 9, 4.8, 5.3), FREE) == share(look(15, 20, 4.8, 5.3), FREE) == 1
    for sides in ((1, 9, 5.5, 9), (11, 13, 4, 6), (21, 24, 4, 6)):
        assert share(look(*sides), UNKNOWN) == 1


def test_the_ground_is_found_under_a_sensor_whose_height_was_misjudged():
    keyframes = [each.model_copy(update={"ground": np.array([0, 0, 1, 0.85])}) for each in mapped(room(), ACROSS)]
    assert share(grid_of(keyframes)(16, 32, 21, 27), FREE) > 0.99


def test_a_planar_scanner_gives_walls_and_frees_only_its_way():
    wall = np.column_stack([np.arange(5, 25, 0.05), np.full(400, 8.05), np.zeros(400)])
    blind = [keyframe(index, make_pose(None, (10 + index, 5, 0)), points=0) for index in range(10)]
    look = grid_of([with_points(each, wall) for each in blind])
    assert share(look(11, 18, 8, 8.1), OCCUPIED) == share(look(11, 18, 5.5, 7.5), UNKNOWN) == 1


def test_tiles_and_coarser_exports_are_made_of_the_exports_cells(tmp_path):
    map_points = map_points_of(hall())
    images = []
    for resolution in (None, 0.5):
        write_export(map_points, MAP_FRAME, "occupancy.pgm", tmp_path / "grid.pgm", resolution, 0.1)
        images.append(np.array(Image.open(tmp_path / "grid.pgm"))[::-1])
    fine, coarse = images
    rows, columns = np.array(fine.shape) // 5
    assert np.array_equal(coarse[:rows, :columns], fine[: 5 * rows, : 5 * columns].reshape(rows, 5, -1, 5).min((1, 3)))

    maker, raster = TileMaker(map_points), raster_around(map_points, MAP_FRAME, 0.1)
    root = maker.outline(MAP_FRAME)
    x, y = int((14 - root.root_west) // 8), int((root.root_north - 2) // 8)
    request = TileRequest(map="default", format="png", layer="occupancy", known_etags=[], z=root.max_zoom, x=x, y=y)
    tile = np.array(Image.open(io.BytesIO(maker.tile(request).content)))[::-1, :, 0]
    column, row = (
        round(10 * (root.root_west + 8 * x - raster.west)),
        round(10 * (root.root_north - 8 * y - 8 - raster.south)),
    )
    centres = ((np.arange(80) + 0.5) * 256 / 80).astype(int)
    assert np.array_equal(tile[centres][:, centres], fine[row : row + 80, column : column + 80])
    assert {FREE, OCCUPIED} <= set(tile.ravel())


def test_a_tile_of_too_many_blocks_is_a_preview_that_builds_none(monkeypatch):
    shifts = [make_pose(None, (100 * (index // 2), 0, 0)) for index in range(len(hall()))]
    spread = [
        each.model_copy(update={"odom_from_lidar": shift @ each.odom_from_lidar})
        for each, shift in zip(hall(), shifts, strict=True)
    ]
    monkeypatch.delattr("loopline_maps.occupancy.grid.build_block")
    request = TileRequest(map="default", format="png", layer="occupancy", known_etags=[], z=0, x=0, y=0)
    tile = TileMaker(map_points_of(spread)).tile(request)
    assert set(np.array(Image.open(io.BytesIO(tile.content)))[..., 0].ravel()) == {FREE, OCCUPIED, UNKNOWN}


def test_an_unchanged_block_is_not_built_again(monkeypatch):
    before = hall_grid()(0, 48, -9, 9)
    monkeypatch.delattr("loopline_maps.occupancy.block.shade_block")
    assert np.array_equal(grid_of(hall(), -9, 180)(0, 48, -9, 9), before)
    with pytest.raises(NameError):
        grid_of([with_points(hall()[0], [(9, 1, 1)]), *hall()[1:]], -9, 180)
