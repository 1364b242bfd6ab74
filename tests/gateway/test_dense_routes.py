"""The dense map's routes, on real COPC files and without a map server."""

import struct
from dataclasses import replace
from types import SimpleNamespace

import laspy
import numpy as np
import pytest
from fastapi.testclient import TestClient

from loopline.dense.blocks import DenseBlock
from loopline.dense.formats import write_dense
from loopline_gateway.app import make_app
from loopline_gateway.backend import Backend
from loopline_gateway.dense import placed
from loopline_shared.config.settings import Settings
from loopline_shared.messages import Georeference, MapOutline

# Near the edge of its UTM zone, whose grid is rotated there by more than two degrees.
OSLO = Georeference(latitude=59.9, longitude=11.9, altitude=120.0)
ENTRY = np.dtype([("key", "<i4", 4), ("offset", "<u8"), ("bytes", "<i4"), ("points", "<i4")])
ROOT_PAGE_AT = 375 + 54 + 40  # the header, the head of COPC's record, and five numbers


def slope(side=540, east=0.0):
    """A lattice of half a metre, so that each point that is served can be told from the others."""
    x, y = np.mgrid[:side, :side].reshape(2, -1) / 2
    return DenseBlock(np.column_stack([x + east, y, x / 10]), (y / side).astype(np.float32))


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    path = tmp_path_factory.mktemp("dense") / "dense.copc.laz"
    write_dense(path, "copc", [slope()], None)
    return path.read_bytes()


@pytest.fixture
def path(tmp_path, sound):
    (tmp_path / "dense.copc.laz").write_bytes(sound)
    return tmp_path / "dense.copc.laz"


def gateway(path, georeference=None, **settings):
    outline = MapOutline(
        version=1, keyframes=1, low=np.zeros(3), high=np.full(3, 50.0), root_west=0, root_north=64, root_size=64,
        tile_pixels=256, max_zoom=1, frames={"map": ["robot/one"]}, georeference=georeference,
    )  # fmt: skip
    store = SimpleNamespace(map_names=lambda: ["default", "annex"])
    settings = Settings().changed({"storage.dense_map": str(path)} | settings)
    http = TestClient(make_app(Backend(settings, store, None, lambda request: outline)))
    http.params = {"map": "default"}
    return http


def every_node(http, top="0-0-0-0"):
    for node in http.get("/v1/map/dense", params={"node": top}).json()["nodes"]:
        yield from every_node(http, node["key"]) if node["has_more"] else [node]


def assert_whole(http):
    clouds = []
    for node in every_node(http):
        rows = np.frombuffer(http.get(f"/v1/map/dense/{node['key']}.bin").content, "<f4").reshape(-1, 4)
        assert len(rows) == node["points"]
        assert np.abs(rows[:, :3].clip(node["bounds"]["min"], node["bounds"]["max"]) - rows[:, :3]).max() < 0.01
        clouds.append(rows)
    rows, made = np.vstack(clouds), slope()
    rows = rows[np.lexsort(np.round(2 * rows[:, 1::-1]).T)]
    assert len(clouds) > 5
    assert np.abs(rows - np.column_stack([made.points, made.intensity])).max() < 0.001


def test_every_point_of_a_file_in_utm_lands_in_the_map_frame(path):
    write_dense(path, "copc", [slope()], OSLO)
    with laspy.open(path) as reader:
        assert reader.header.mins[1] > 6e6
    assert_whole(gateway(path, OSLO))


def test_an_octree_is_listed_in_parts_and_read_from_several_pages(path, sound, monkeypatch):
    start, size = struct.unpack_from("<2Q", sound, ROOT_PAGE_AT)
    entries = np.frombuffer(sound[start : start + size], ENTRY)
    top = entries[entries["key"][:, 0] <= 1].copy()
    top[1:][["offset", "bytes", "points"]] = (len(sound), entries[1:].nbytes, -1)
    paged = bytearray(sound + entries[1:].tobytes() + top.tobytes())
    struct.pack_into("<2Q", paged, ROOT_PAGE_AT, len(paged) - top.nbytes, top.nbytes)
    path.write_bytes(paged)
    monkeypatch.setattr(placed, "DENSE", replace(placed.DENSE, listed_nodes=2))
    assert gateway(path).get("/v1/map/dense/{}-{}-{}-{}.bin".format(*entries["key"][-1])).status_code == 200
    assert len(gateway(path).get("/v1/map/dense").json()["nodes"]) == len(top) < len(entries)
    assert_whole(gateway(path))


def test_a_file_that_comes_or_changes_is_noticed_and_is_of_one_map_only(tmp_path):
    http, versions = gateway(path := tmp_path / "late.copc.laz"), []
    assert http.get("/v1/map").json()["dense_version"] is None
    assert http.get("/v1/map/dense").status_code == 404
    for side in (10, 20):
        write_dense(path, "copc", [slope(side)], None)
        versions.append(http.get("/v1/map").json()["dense_version"])
        assert http.get("/v1/map/dense").json()["points"] == side**2
    assert len({None, *versions}) == 3
    assert "export --dense" in http.get("/v1/map/dense", params={"map": "annex"}).json()["detail"]


def test_a_bad_key_or_no_token_is_refused(path):
    http = gateway(path, **{"security.read_token": "a-token-for-this-test"})
    assert {http.get(f"/v1/map/dense{route}").status_code for route in ("", "/0-0-0-0.bin")} == {401}
    http.headers["Authorization"] = "Bearer a-token-for-this-test"
    for key, status in {
        "0-0-0-0": 200,
        "0-1-0-0": 404,
        "99-0-0-9999999999": 404,
        "1-0-0": 422,
        "1--1-0-0": 422,
    }.items():
        assert http.get(f"/v1/map/dense/{key}.bin").status_code == status
        assert http.get("/v1/map/dense", params={"node": key}).status_code == status


@pytest.mark.parametrize("kept", [0, 200, 600, 5000, -40_000])
def test_a_file_that_is_cut_short_is_named(path, sound, kept):
    path.write_bytes(sound[:kept])
    answer = gateway(path).get("/v1/map/dense")
    assert answer.status_code == 500
    assert answer.json()["detail"].startswith("dense.copc.laz cannot be read as COPC")


def test_a_damaged_node_is_refused_and_the_others_are_served(path, sound):
    start, _ = struct.unpack_from("<2Q", sound, ROOT_PAGE_AT)
    [root], damaged = np.frombuffer(sound, ENTRY, 1, start), bytearray(sound)
    struct.pack_into("<i", damaged, int(root["offset"]), 2**30)  # the first point's x, from which the rest count
    path.write_bytes(damaged)
    http = gateway(path)
    assert "node 0-0-0-0 has points outside its cube" in http.get("/v1/map/dense/0-0-0-0.bin").json()["detail"]
    assert http.get(f"/v1/map/dense/{list(every_node(http))[1]['key']}.bin").status_code == 200


@pytest.mark.parametrize(
    ("form", "east", "of_file", "of_map", "cause"),
    [
        ("laz", 0, None, None, "not a valid COPC"),
        ("copc", 900, None, None, "it lies elsewhere"),
        ("copc", 0, OSLO, None, "the map is not"),
        ("copc", 0, OSLO, Georeference(latitude=-33.9, longitude=151.2, altitude=0), "it lies elsewhere"),
    ],
)
def test_a_foreign_file_is_refused_with_the_cause(path, form, east, of_file, of_map, cause):
    write_dense(path, form, [slope(10, east)], of_file)
    assert cause in gateway(path, of_map).get("/v1/map/dense").json()["detail"]
