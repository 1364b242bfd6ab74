"""What leaves Loopline must open in other people's tools."""

import io
import json
import subprocess
import sys
from pathlib import Path

import httpx
import laspy
import numpy as np
import pytest
import yaml
from evo.tools import file_interface
from PIL import Image
from pypcd4 import PointCloud
from pyproj import Transformer
from scipy.spatial import cKDTree
from support.processes import Running, loopline

from loopline import Client, GatewayError

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture(scope="module")
def url(lap_result):
    with Running("serve", lap_result, "--port", 0) as server:
        yield str(server.http().base_url)


@pytest.fixture(scope="module")
def cloud(lap_result):
    return PointCloud.from_path(lap_result / "map.pcd").numpy(("x", "y", "z"))


def exported(result, path, *flags):
    done = loopline("export", result, "-o", path, *flags)
    assert done.returncode == 0, done.stderr
    return path


def test_open3d_reads_the_clouds_and_the_mesh(lap_result, url, cloud, tmp_path):
    open3d = pytest.importorskip("open3d", reason="needs the open3d extra", exc_type=ImportError)
    for name in ("map.pcd", "map.ply"):
        Client(url).export(name, tmp_path / name)
        assert np.allclose(open3d.io.read_point_cloud(str(tmp_path / name)).points, cloud, atol=1e-3)
    mesh = open3d.io.read_triangle_mesh(
        str(exported(lap_result, tmp_path / "m.ply", "--format", "mesh", "--resolution", 0.5))
    )
    assert len(mesh.triangles) > 5000
    assert np.median(cKDTree(cloud).query(np.asarray(mesh.vertices))[0]) < 0.3


def test_a_download_holds_the_results_cloud(url, cloud, tmp_path):
    Client(url).export("map.laz", tmp_path / "map.laz")
    assert np.allclose(laspy.read(tmp_path / "map.laz").xyz, cloud, atol=2e-3)


def test_evo_reads_the_trajectories(lap_result, tmp_path):
    tum = file_interface.read_tum_trajectory_file(lap_result / "trajectory.tum")
    kitti = file_interface.read_kitti_poses_file(exported(lap_result, tmp_path / "way.kitti"))
    assert tum.check()[0]
    assert np.allclose(tum.poses_se3, kitti.poses_se3, atol=1e-4)


def test_the_occupancy_map_follows_nav2(lap_result, cloud, tmp_path):
    facts = yaml.safe_load(exported(lap_result, tmp_path / "site.yaml").read_text())
    occupancy = 1 - np.array(Image.open(tmp_path / facts["image"]))[::-1] / 255  # the origin is the lower left corner
    assert (facts["mode"], facts["negate"]) == ("trinary", 0)
    way = np.loadtxt(lap_result / "trajectory.tum")[:, 1:3]
    columns, rows = ((way - facts["origin"][:2]) / facts["resolution"]).astype(int).T
    assert (occupancy[rows, columns] < facts["free_thresh"]).all()
    assert facts["free_thresh"] <= occupancy[0, 0] <= facts["occupied_thresh"]
    walls = (np.argwhere(occupancy > facts["occupied_thresh"])[:, ::-1] + 0.5) * facts["resolution"] + facts["origin"][
        :2
    ]
    assert len(walls) > 1000
    assert np.percentile(cKDTree(cloud[cloud[:, 2] > -0.9, :2]).query(walls)[0], 95) < 0.15


def test_storeys_and_the_robot_are_chosen_over_http_and_on_the_command_line(lap_result, url, tmp_path):
    def get(route):
        return httpx.get(f"{url}/v1/{route}", trust_env=False, timeout=60)

    (storey,) = get("export/storeys.json").json()["storeys"]
    assert yaml.safe_load(get("export/occupancy.yaml?height=40").text)["floor_height"] == storey["floor_height"] < 0
    for route in ("export/occupancy.pgm?", "map/tiles/0/0/0.png?layer=occupancy&"):
        queries = ("storey=1", "storey=0&height=1", "height=nan")
        assert [get(route + query).status_code for query in queries] == [404, 400, 422]
    flags = ("--storey", "all", "--set", "occupancy.robot_height=0.2", "--resolution", 0.5)
    exported(lap_result, tmp_path / "low.yaml", *flags)
    low = np.array(Image.open(tmp_path / yaml.safe_load((tmp_path / "low-0.yaml").read_text())["image"]))
    tall = np.array(Image.open(io.BytesIO(get("export/occupancy.pgm?resolution=0.5").content)))
    assert 0 < (low == 0).sum() < 0.9 * (tall == 0).sum()


def test_a_georeferenced_map_has_a_crs_and_lies_on_its_road(kitti, tmp_path):
    assert loopline("run", kitti, "-o", tmp_path).returncode == 0
    points, fix = laspy.read(exported(tmp_path, tmp_path / "map.laz")), np.loadtxt(kitti / "oxts/data/0000000070.txt")
    assert points.header.parse_crs().to_epsg() == 32632
    project = Transformer.from_crs(4326, 32632).transform
    assert cKDTree(points.xyz).query([*project(*fix[:2]), fix[2] - 0.93])[0] < 0.5  # the unit is that high
    line = json.loads(exported(tmp_path, tmp_path / "way.geojson").read_text())
    longitude, latitude, _ = (line.get("features") or [line])[0]["geometry"]["coordinates"][70]
    assert np.allclose(project(latitude, longitude), project(*fix[:2]), rtol=0, atol=2)


def test_an_export_replaces_no_file_unasked(lap_result, tmp_path):
    (tmp_path / "mine.ply").write_text("mine")
    done = loopline("export", lap_result, "-o", tmp_path / "mine.ply")
    assert (done.returncode, (tmp_path / "mine.ply").read_text()) == (2, "mine")


def test_layers_and_slices_are_different_tiles(url):
    queries = ["layer=height", "layer=intensity", "layer=occupancy", "z_min=0&z_max=1"]
    tiles = [httpx.get(f"{url}/v1/map/tiles/0/0/0.png?{query}", trust_env=False) for query in queries]
    assert len({tile.headers["etag"] for tile in tiles}) == len({tile.content for tile in tiles}) == 4
    assert {Image.open(io.BytesIO(tile.content)).size for tile in tiles} == {(256, 256)}
    rows = np.frombuffer(httpx.get(f"{url}/v1/map/tiles/0/0/0.bin?{queries[3]}", trust_env=False).content, "<f4")
    assert 0 <= rows[2::4].min() < rows[2::4].max() <= 1


def example(name, *arguments):
    return subprocess.run(
        [sys.executable, EXAMPLES / name, *arguments], capture_output=True, text=True, check=True
    ).stdout


def test_the_client_examples(url, lap_result):
    rows = np.loadtxt(lap_result / "trajectory.tum")
    assert f"{len(rows)} poses" in example("where_is_the_robot.py", url)
    assert np.allclose(np.array(example("follow_poses.py", url, "1").split(), float), rows[-1, :4], rtol=0, atol=0.01)
    with pytest.raises(GatewayError, match="nobody") as refusal:
        Client(url, robot="nobody").pose()
    assert refusal.value.status == 404


def test_the_odometry_example(kitti):
    rows = np.loadtxt(io.StringIO(example("odometry_on_arrays.py", kitti / "velodyne_points/data")))
    assert np.linalg.norm(np.diff(rows[:, 1:], axis=0), axis=1).sum() == pytest.approx(173, abs=2)


def test_the_odometry_example_on_less_than_a_second(kitti, tmp_path):
    for file in sorted(kitti.glob("velodyne_points/data/*.bin"))[:2]:
        (tmp_path / file.name).symlink_to(file)
    assert len(example("odometry_on_arrays.py", tmp_path).splitlines()) == 2
