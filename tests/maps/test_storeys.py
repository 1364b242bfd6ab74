"""Ways that lie one above the other get a grid each, and hills do not."""

import io
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import yaml
from PIL import Image
from support.buildings import car_park, map_points_of
from support.processes import loopline
from support.records import keyframe

from loopline.commands.export import export
from loopline_maps.exports.formats import GridChoice, write_export
from loopline_maps.occupancy import FREE, OCCUPIED
from loopline_maps.occupancy.storeys import choose_storey, find_storeys
from loopline_maps.tiles.maker import TileMaker
from loopline_shared.errors import InputError
from loopline_shared.geometry.se3 import make_pose
from loopline_shared.messages import TileRequest
from loopline_shared.messages.backend import MAP_FRAME


def storeys_along(*corners):
    """Returns the storeys of a way on the ground, with the sensor 1 m above it, and each keyframe's ground."""
    corners = np.array(corners, float)
    travel = np.append(0, np.linalg.norm(np.diff(corners, axis=0), axis=1).cumsum())
    ground = np.column_stack([np.interp(np.arange(0, travel[-1], 1.5), travel, axis) for axis in corners.T])
    keyframes = [
        keyframe(index, make_pose(None, np.add(place, (0, 0, 1))), ground=np.array([0, 0, 1, 1.0]), cloud=None)
        for index, place in enumerate(ground)
    ]
    return find_storeys(map_points_of(keyframes), MAP_FRAME), ground


def test_a_road_that_winds_up_a_hill_is_one_storey():
    (storey,), ground = storeys_along((0, 0, 0), (30, 0, 3), (30, 10, 3.5), (0, 10, 3.4), (0, 30, 6), (200, 30, 26))
    assert len(storey.nodes) == len(ground)


def test_a_bridge_parts_only_its_own_surroundings():
    way = [(-200, 0, -9), (-50, 0, 0), (80, 0, 0), (80, 80, 3), (0, 80, 5), (0, -60, 5), (0, -250, 15)]
    (under, over), ground = storeys_along(*way)
    is_far = np.hypot(*ground[:, :2].T) > 40
    for storey, height in ((under, 0), (over, 5)):
        assert set(np.flatnonzero(is_far)) <= set(storey.nodes)
        assert set(ground[storey.nodes[~is_far[storey.nodes] & (np.abs(ground[storey.nodes, :2]) < 15).all(1)], 2]) == {
            height
        }
    assert [choose_storey([under, over], height=z) for z in (1, 6)] == [0, 1]


def test_stairs_and_their_landings_make_no_storey_and_the_first_is_the_default():
    way = []
    for z in (4.5, 0, -4.5):
        way += [(0, 0, z), (30, 0, z), (30, 8, z), (0, 8, z), (0, 2, z), (-4, 2, z - 2.25), (-4, 0, z - 2.25)]
    storeys, ground = storeys_along(*way[:-2])
    assert [storey.floor_height for storey in storeys] == pytest.approx([-4.5, 0, 4.5])
    assert all(np.abs(ground[each.nodes, 2] - each.floor_height).max() < 2.5 for each in storeys)
    assert choose_storey(storeys) == 2
    assert [choose_storey(storeys, height=z) for z in (-50, -3.5, 1, 5.5, 50)] == [0, 0, 1, 2, 2]
    with pytest.raises(LookupError, match=r"no storey 3, only: 0 \(floor at -4.50 m\)"):
        choose_storey(storeys, 3)


def test_stairs_that_lead_nowhere_are_left_out_above_the_floor():
    (storey,), ground = storeys_along((0, 0, 0), (30, 0, 0), (30, 1, 0), (20, 1, 6))
    assert ground[storey.nodes, 2].max() < 2.5 < 5 < ground[:, 2].max()


def test_a_spiral_ramp_is_cut_so_that_no_grid_has_two_turns():
    turns = np.arange(0, 3, 0.02)
    storeys, ground = storeys_along(
        *np.column_stack([6 * np.cos(2 * np.pi * turns), 6 * np.sin(2 * np.pi * turns), 3 * turns])
    )
    assert all(np.ptp(ground[storey.nodes, 2]) < 3 for storey in storeys)
    assert len({node for storey in storeys for node in storey.nodes}) > 0.9 * len(ground)


def test_each_deck_of_a_car_park_has_its_own_crate_and_both_have_the_ramp(tmp_path):
    map_points = map_points_of(car_park())
    write_export(map_points, MAP_FRAME, "storeys.json", tmp_path / "storeys.json", None, 0.1)
    listed = json.loads((tmp_path / "storeys.json").read_text())["storeys"]
    assert [each["floor_height"] for each in listed] == pytest.approx([0, 3], abs=0.05)
    for choice, floor, crate, clear in ((GridChoice(), 0, 16, 26), (GridChoice(height=3.6), 3, 26, 16)):
        for name in ("occupancy.yaml", "occupancy.pgm"):
            write_export(map_points, MAP_FRAME, name, tmp_path / name, None, 0.1, choice)
        facts, shades = yaml.safe_load((tmp_path / "occupancy.yaml").read_text()), np.array(Image.open(tmp_path / name))
        assert facts["floor_height"] == pytest.approx(floor, abs=0.05)
        own, other, ramp, edge = (
            shades[::-1][row - 3 : row + 3, column - 8 : column + 8]
            for place in ((crate, 2.5), (clear, 2.5), (23, 13), (23, 10))
            for column, row in [np.rint(10 * np.subtract(place, facts["origin"][:2])).astype(int)]
        )
        assert OCCUPIED in own and (edge == OCCUPIED).any(axis=0).all()
        assert (other == FREE).all() and (ramp == FREE).all()
        column, row = np.rint(10 * np.subtract((10, 3), facts["origin"][:2])).astype(int)
        assert (
            OCCUPIED not in shades[::-1][row : row + 40, column : column + 120]
        )  # the ramp shows the deck's underside


def test_a_tile_shows_the_storey_that_is_named_or_sliced():
    maker = TileMaker(map_points_of(car_park()))
    root = maker.outline(MAP_FRAME)
    address = {"z": root.max_zoom, "x": int((26 - root.root_west) // 8), "y": int((root.root_north - 2) // 8)}

    def tile(**choice):
        request = TileRequest(map="default", format="png", layer="occupancy", known_etags=[], **address, **choice)
        return Image.open(io.BytesIO(maker.tile(request).content)).tobytes()

    assert tile() == tile(storey=0) == tile(z_max=2.5) != tile(storey=1) == tile(height=3.6) == tile(z_min=3, z_max=3.3)


@pytest.mark.parametrize(
    ("name", "storey", "assignments", "complaint"),
    [("nav.yaml", "top", [], "a number from 0 up"), ("map.ply", None, ["occupancy.max_step=0.1"], "for a Nav2 map")],
)
def test_options_that_make_no_sense_are_refused(name, storey, assignments, complaint, tmp_path):
    with pytest.raises(InputError, match=complaint):
        export(tmp_path, tmp_path / name, None, None, None, storey, assignments, force=False)


@pytest.mark.slow
def test_a_map_of_format_1_gives_a_grid(tmp_path):
    result = shutil.copytree(Path(__file__).parents[1] / "fixtures/v1/map", tmp_path / "map")
    done = loopline("export", result, "-o", tmp_path / "nav.yaml")
    assert done.returncode == 0, done.stderr
    facts, shades = yaml.safe_load((tmp_path / "nav.yaml").read_text()), np.array(Image.open(tmp_path / "nav.pgm"))
    columns, rows = (10 * (np.loadtxt(result / "trajectory.tum")[:, 1:3] - facts["origin"][:2])).astype(int).T
    assert (shades[::-1][rows, columns] == FREE).mean() > 0.95
    assert (shades == OCCUPIED).sum() > 500
