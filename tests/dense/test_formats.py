"""Each format is read back by a library that had no part in writing it."""

import dataclasses
import os
import resource
import sys
from contextlib import contextmanager

import copclib
import e57
import laspy
import numpy as np
import plyfile
import pye57
import pypcd4
import pytest
from pyproj import CRS, Transformer
from scipy.spatial import cKDTree
from support.dense_town import town_blocks

from loopline.dense.blocks import DenseBlock
from loopline.dense.formats import DENSE_FORMATS, batches, dense_format, write_dense
from loopline_maps.exports.formats import _write_laz
from loopline_shared.errors import InputError
from loopline_shared.geometry.geodesy import to_local
from loopline_shared.messages import Georeference

ORIGIN = Georeference(latitude=60.0, longitude=11.9, altitude=115.0)  # where UTM's north is 2.5 degrees off
START = 1_700_000_000.0
START_IN_GPS_TIME = 1_384_035_218.0


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr(batches, "WRITING", dataclasses.replace(batches.WRITING, batch_points=7000))


@pytest.fixture(scope="module")
def blocks():
    made = [block._replace(times=START + 100 + block.points[:, 0]) for block in town_blocks(20_000, 9000)]
    return [made[0], DenseBlock(np.zeros((0, 3)), np.zeros(0, np.float32)), *made[1:]]


def joined(blocks):
    return DenseBlock(*map(np.concatenate, zip(*(block for block in blocks if len(block.points)), strict=True)))


def from_columns(rows, normal_names):
    names = rows.dtype.names
    normals = np.column_stack([rows[name] for name in normal_names]) if normal_names[0] in names else None
    times = rows["time"] if "time" in names else None
    return DenseBlock(np.column_stack([rows[axis] for axis in "xyz"]), rows["intensity"], normals, times)


def read_las(path):
    """LASzip, the reference implementation, decodes the points."""
    las = laspy.read(path, laz_backend=laspy.LazBackend.Laszip)
    normals = np.column_stack([las[f"Normal{axis}"] for axis in "XYZ"]) if las.point_format.num_extra_bytes else None
    is_timed = las.header.global_encoding.gps_time_type == laspy.header.GpsTimeType.STANDARD
    times = las.gps_time + 1e9 - START_IN_GPS_TIME + START if is_timed else None
    return DenseBlock(las.xyz, las.intensity / 65535, normals, times)


def read_e57(path):
    """The Rust reader gives no normals or times, so libE57Format reads those."""
    cloud, normals, times = e57.read_points(str(path)), None, None
    with pye57.E57(str(path)) as file:
        header = file.get_header(0)
        values, buffers = {}, pye57.libe57.VectorSourceDestBuffer()
        for name in header.point_fields:
            values[name] = np.empty(header.point_count)
            buffers.append(pye57.libe57.SourceDestBuffer(file.image_file, name, values[name], len(values[name]), True))
        reader = header.points.reader(buffers)
        reader.read()
        reader.close()
        if "nor:normalX" in values:
            normals = np.column_stack([values[f"nor:normal{axis}"] for axis in "XYZ"])
        if "timeStamp" in values:
            times = values["timeStamp"] + header.acquisitionStart_dateTimeValue - START_IN_GPS_TIME + START
    return DenseBlock(cloud.points, cloud.intensity.ravel(), normals, times)


def read(path, form):
    if form == "ply":
        return from_columns(plyfile.PlyData.read(path)["vertex"].data, ("nx", "ny", "nz"))
    if form == "pcd":
        return from_columns(pypcd4.PointCloud.from_path(path).pc_data, ("normal_x", "normal_y", "normal_z"))
    return read_e57(path) if form == "e57" else read_las(path)


@pytest.mark.parametrize("left_out", [(), ("normals",), ("normals", "times")])
@pytest.mark.parametrize("form", DENSE_FORMATS)
def test_another_library_reads_every_point(tmp_path, blocks, form, left_out):
    given, path = joined(blocks), tmp_path / "map"
    stripped = (block._replace(**dict.fromkeys(left_out)) for block in blocks)
    assert write_dense(path, form, stripped, None) == len(given.points)
    assert list(tmp_path.iterdir()) == [path]
    found = read(path, form)
    order = cKDTree(found.points).query(given.points)[1]
    assert len(found.points) == len(set(order)) == len(given.points)
    for name, tolerance in {"points": 0.00051, "intensity": 2e-5, "normals": 0.004, "times": 1e-6}.items():
        if name in left_out:
            assert getattr(found, name) is None
        else:
            assert np.abs(getattr(found, name)[order] - getattr(given, name)).max() < tolerance


@pytest.mark.parametrize("form", ["las", "laz", "copc"])
def test_a_las_header_describes_its_points(tmp_path, blocks, form):
    write_dense(path := tmp_path / "map", form, blocks, None)
    las = laspy.read(path)
    assert las.header.global_encoding.wkt and las.header.are_points_compressed == (form != "las")
    assert np.allclose([las.header.mins, las.header.maxs], [las.xyz.min(axis=0), las.xyz.max(axis=0)], atol=1e-9)
    assert las.header.number_of_points_by_return[0] == np.sum(las.return_number == 1) == 20_000
    assert all(field.min is None for field in las.header.vlrs.get("ExtraBytesVlr")[0].extra_bytes_structs)


def test_laz_perf_reads_a_copc_file_by_its_nodes(tmp_path, blocks):
    write_dense(path := tmp_path / "map", "copc", blocks, ORIGIN)
    reader, las = copclib.FileReader(str(path)), laspy.read(path)
    points = reader.GetAllPoints()
    assert np.allclose(np.column_stack([points.x, points.y, points.z]), las.xyz, rtol=0, atol=1e-6)
    info = las.header.vlrs[0]
    assert (info.gps_min, info.gps_max) == (las.gps_time.min(), las.gps_time.max())


def test_the_keyframe_map_has_the_wkt_bit_without_a_crs(tmp_path):
    _write_laz(path := tmp_path / "map.laz", [np.array([[1.0, 2.0, 3.0, 0.5]])], None)
    assert path.read_bytes()[6] & 0x10
    assert read_las(path).points.tolist() == [[1, 2, 3]]


@pytest.mark.parametrize("form", ["laz", "copc", "e57"])
def test_a_georeferenced_map_is_in_its_utm_zone(tmp_path, form):
    place, north = (60.01, 11.92, 130.0), np.float32([[0, 1, 0]])
    block = DenseBlock(to_local(ORIGIN, *place)[None], np.float32([0.5]), north)
    write_dense(path := tmp_path / "map", form, [block], ORIGIN)
    found = read(path, form)
    to_zone = Transformer.from_crs(4326, 32632).transform
    assert np.abs(found.points[0] - to_zone(*place)).max() < 0.001
    northwards = np.subtract(to_zone(place[0] + 1e-5, *place[1:]), to_zone(*place))
    assert np.abs(found.normals[0] - northwards / np.linalg.norm(northwards)).max() < 0.005
    if form == "e57":
        with pye57.E57(str(path)) as file:
            assert CRS.from_wkt(file.root["coordinateMetadata"].value()).to_epsg() == 32632
    else:
        assert laspy.read(path).header.parse_crs().to_epsg() == 32632
        assert b'PROJCS["WGS 84 / UTM zone 32N"' in path.read_bytes()


@pytest.mark.parametrize("form", ["ply", "pcd"])
def test_ply_and_pcd_stay_in_the_map_frame_and_name_its_origin(tmp_path, blocks, form):
    write_dense(path := tmp_path / "map", form, blocks, ORIGIN)
    assert b"latitude 60.000000000 longitude 11.900000000 altitude 115.000" in path.read_bytes()[:200]
    assert np.allclose(read(path, form).points, joined(blocks).points, atol=1e-5)


def test_the_name_gives_the_format(tmp_path, monkeypatch):
    names = {"a.b.PLY": "ply", "a.laz": "laz", "a.COPC.laz": "copc", "copc.laz": "laz", "a.e57": "e57"}
    assert {name: dense_format(tmp_path / name) for name in names} == names
    assert dense_format(tmp_path / "a.laz", "COPC") == "copc"
    with pytest.raises(InputError, match="'xyz' is not a format of a dense map"):
        dense_format(tmp_path / "a.xyz")
    monkeypatch.setitem(sys.modules, "pye57", None)
    with pytest.raises(InputError, match="needs the e57 extra"):
        dense_format(tmp_path / "a.e57")


@contextmanager
def room_for(size):
    """A write beyond this size of file fails, as on a full disk."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize("form", DENSE_FORMATS)
def test_a_failed_write_leaves_only_the_earlier_file(tmp_path, blocks, form):
    def interrupted():
        yield from blocks
        raise KeyboardInterrupt

    write_dense(path := tmp_path / "map", form, blocks, None)
    earlier = path.read_bytes()
    with pytest.raises(KeyboardInterrupt):
        write_dense(path, form, interrupted(), None)
    for room in (100, len(earlier) // 2, len(earlier) - 1):
        with pytest.raises(InputError, match=r"cannot write .*map: File too large"), room_for(room):
            write_dense(path, form, blocks, None)
    assert list(tmp_path.iterdir()) == [path] and path.read_bytes() == earlier


def test_a_kill_leaves_nothing_since_nothing_has_a_name_until_the_end(tmp_path, blocks):
    def watched():
        for block in blocks:
            yield block
            assert not any(tmp_path.iterdir())

    assert write_dense(tmp_path / "map", "copc", watched(), None) == 20_000


def test_a_file_system_without_nameless_files_will_do(tmp_path, blocks, monkeypatch):
    monkeypatch.setattr(os, "O_TMPFILE", os.O_DIRECTORY)  # what an old kernel makes of that flag
    write_dense(path := tmp_path / "map", "copc", blocks, None)
    assert list(tmp_path.iterdir()) == [path] and len(read_las(path).points) == 20_000


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda block: [], "has no points"),
        (lambda block: [block, block._replace(times=None)], "either every block"),
        (lambda block: [block._replace(intensity=block.intensity[1:])], "intensity of shape"),
        (lambda block: [block._replace(points=block.points * np.nan)], "NaN or infinity in its points"),
        (lambda block: [block._replace(points=block.points + 3e6)], "over 2147 km from its origin"),
    ],
)
def test_bad_blocks_are_refused_with_the_cause(tmp_path, blocks, spoil, cause):
    with pytest.raises(InputError, match=cause):
        write_dense(tmp_path / "map", "copc", spoil(blocks[0]), None)
    assert not any(tmp_path.iterdir())
