"""PLY, LAS and PCD files, tables beside them, and the datasets' own layouts."""

import contextlib
import struct

import laspy
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pypcd4 import Encoding, PointCloud
from support.bags import Read

from loopline_ingest.folders.point_files import read_points
from loopline_shared.errors import InputError

POINTS = np.random.default_rng(0).uniform(-20, 20, (300, 3)).round(3).astype(np.float32)
KINDS = ["ascii.ply", "binary_little_endian.ply", "binary_big_endian.ply", "scan.las", "scan.laz", "scan.bin"]
KINDS += ["ascii.pcd", "binary.pcd", "binary_compressed.pcd"]


def write_scan(path, kind=None):
    encoding, suffix = (kind or path.name).split(".")
    if suffix == "ply":
        fields = "".join(f"property float {axis}\n" for axis in "xyz")
        text = "".join(f"{x} {y} {z}\n" for x, y, z in POINTS).encode()
        body = text if encoding == "ascii" else POINTS.astype(">f4" if "big" in encoding else "<f4").tobytes()
        path.write_bytes(f"ply\nformat {encoding} 1.0\nelement vertex 300\n{fields}end_header\n".encode() + body)
    elif suffix == "pcd":
        PointCloud.from_xyz_points(POINTS).save(path, Encoding(encoding))
    elif suffix == "bin":
        np.pad(POINTS, ((0, 0), (0, 1))).tofile(path)
    else:
        cloud = laspy.create(point_format=0)
        cloud.header.scales = [0.001] * 3
        cloud.x, cloud.y, cloud.z = POINTS.T
        cloud.write(path)
    return path


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_file_in_a_folder_named_by_time(tmp_path, kind):
    (folder := tmp_path / "relevé du matin").mkdir()
    for name in ("1700000000.25", "1700000000.5"):
        write_scan(folder / f"{name}{kind[-4:]}", kind)
    (folder / "notes.txt").write_text("raining")
    read = Read(folder)
    assert [scan.stamp for scan in read.scans] == [1700000000_250000000, 1700000000_500000000]
    assert np.allclose(read.scans[1].points, POINTS, atol=1e-3)


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind[-3:] in ("ply", "pcd")])
@pytest.mark.parametrize("count", [b"2000000", b"99999999999999"])
def test_an_absurd_count_is_refused(tmp_path, kind, count):
    path = write_scan(tmp_path / kind)
    path.write_bytes(path.read_bytes().replace(b" 300\n", b" " + count + b"\n"))
    with pytest.raises(ValueError, match="claims"):
        read_points(path)


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    folder = tmp_path_factory.mktemp("samples")
    return {kind: (folder / kind, write_scan(folder / kind).read_bytes()) for kind in KINDS}


@pytest.mark.parametrize("kind", KINDS)
@given(changes=st.lists(st.tuples(st.integers(0, 400), st.integers(0, 255)), max_size=4), kept=st.floats(0, 2))
def test_a_damaged_file_gives_points_or_a_clear_error(samples, kind, changes, kept):
    path, content = samples[kind][0], bytearray(samples[kind][1])
    for at, value in changes:
        content[at] = value
    path.write_bytes(content[: int(kept * len(content))])
    with contextlib.suppress(InputError):
        assert np.isfinite(Read(path).scans[0].points).all()


@pytest.fixture
def folder(tmp_path):
    for name in ("100.0", "100.1"):
        write_scan(tmp_path / f"{name}.bin", "scan.bin")
    return tmp_path


TABLE = "time,ax,ay,az,gx,gy,gz\n100.0,0.5,0.25,9.75,0.125,0.0,0.5\n100.1,0.5,0.25,9.75,0.125,0.0,0.75\n"


@pytest.mark.parametrize(
    "content",
    [
        TABLE.encode(),
        TABLE.upper().replace("\n", "\r\n\r\n").encode("utf-8-sig"),
        TABLE.replace(",", "\t").encode("utf-16"),
        ("Mesures de l'été\n" + TABLE.replace(",", ";").replace(".", ",")).encode(),
        TABLE.partition("\n")[2].encode(),
        b"#timestamp [ms],w_RS_S_x [rad s^-1],w_RS_S_y,w_RS_S_z,a_RS_S_x [m s^-2],a_RS_S_y,a_RS_S_z\n"
        b"100000,0.125,0,0.5,0.5,0.25,9.75\n100100,0.125,0,0.75,0.5,0.25,9.75\n",
    ],
)
def test_an_imu_table_however_it_was_saved(folder, content):
    (folder / "IMU.csv").write_bytes(content)
    imus = Read(folder).imus
    assert np.concatenate([imu.stamps for imu in imus]).tolist() == [100_000_000_000, 100_100_000_000]
    assert [*imus[-1].acceleration[-1], *imus[-1].angular_velocity[-1]] == [0.5, 0.25, 9.75, 0.125, 0, 0.75]


@pytest.mark.parametrize(("good", "bad"), [("0.75", "oops"), ("100.1", "#DIV/0!")])
def test_a_bad_cell_is_named_by_its_line(folder, good, bad):
    (folder / "imu.csv").write_text(TABLE.replace(good, bad))
    with pytest.raises(InputError, match=f"line 3.*{bad[1:]}"):
        Read(folder)


def test_fixes_from_a_table_leave_out_rows_without_one(folder):
    (folder / "gps.csv").write_text("Time;Longitude;Latitude;Alt\n100,0;0;0;0\n100,05;8,5;47,25;430\n")
    assert [(fix.latitude, fix.longitude, fix.altitude) for fix in Read(folder).fixes] == [(47.25, 8.5, 430)]


@given(st.lists(st.tuples(st.integers(0, len(TABLE)), st.text(',;.\n"\t e-9x\0', max_size=3)), max_size=4))
def test_a_damaged_table_gives_samples_or_a_clear_error(tmp_path_factory, edits):
    folder, text = tmp_path_factory.mktemp("table"), TABLE
    for at, piece in edits:
        text = text[:at] + piece + text[at + 1 :]
    write_scan(folder / "100.1.bin", "scan.bin")
    (folder / "imu.csv").write_text(text)
    with contextlib.suppress(InputError):
        assert all(np.isfinite(imu.acceleration).all() for imu in Read(folder).imus)


def test_mulran(tmp_path):
    (scans := tmp_path / "sensor_data/Ouster").mkdir(parents=True)
    start = 1561000444_390857630
    for stamp in (start, start + 10**8):
        np.resize(np.pad(POINTS, ((0, 0), (0, 1))), (65536, 4)).tofile(scans / f"{stamp}.bin")
    rows = [f"{start + 10**7 * index},0,0,0,1,0,0,0,0.01,0.02,0.03,0.1,0.2,9.8,1,1,1" for index in range(25)]
    (scans.parent / "xsens_imu.csv").write_text("\n".join(rows))
    (scans.parent / "gps.csv").write_text(f"{start},36.37,127.36,60,4,0,0,0,4,0,0,0,9\n")
    read = Read(tmp_path)
    assert (read.scans[0].stamp - start) / 1e9 == pytest.approx(0.1, abs=1e-3)
    assert np.allclose(
        [read.imus[0].angular_velocity[0], read.imus[0].acceleration[0]], [[0.01, 0.02, 0.03], [0.1, 0.2, 9.8]]
    )
    assert (read.fixes[0].latitude, read.fixes[0].sigma.tolist()) == (36.37, [2, 2, 3])


@pytest.mark.parametrize("is_synced", [True, False])
def test_nclt(tmp_path, is_synced):
    start, packed = 1357847238_000000, np.zeros((len(POINTS), 4), "<u2")
    packed[:, :3] = np.rint((POINTS + 100) / 0.005)
    if is_synced:
        (tmp_path / "velodyne_sync").mkdir()
        (tmp_path / f"velodyne_sync/{start}.bin").write_bytes(packed.tobytes())
    else:
        heads = [struct.pack("<4HIQ4x", *[44444] * 4, 30, start + 10_000 * (index - 9)) for index in range(10)]
        packets = [head + part.tobytes() for head, part in zip(heads, np.split(packed, 10), strict=True)]
        (tmp_path / "velodyne_hits.bin").write_bytes(b"".join(packets))
    (scan,) = Read(tmp_path).scans
    assert scan.stamp == start * 1000
    assert np.allclose(scan.points, POINTS * [1, -1, -1], atol=0.003)
    assert (scan.offsets is not None) == (tmp_path / "velodyne_hits.bin").exists()


def test_kitti_unsynced_text_scans_equal_the_binary_ones(kitti, tmp_path):
    (tmp_path / "velodyne_points/data").mkdir(parents=True)
    for file in sorted(kitti.glob("velodyne_points/data/*.bin"))[:2]:
        np.savetxt(tmp_path / f"velodyne_points/data/{file.stem}.txt", np.fromfile(file, "<f4").reshape(-1, 4), "%.4f")
    for file in kitti.glob("velodyne_points/timestamps*.txt"):
        (tmp_path / "velodyne_points" / file.name).write_text("\n".join(file.read_text().splitlines()[:2]))
    ours, theirs = Read(tmp_path).scans[1], Read(kitti).scans[1]
    assert ours.stamp == theirs.stamp
    assert np.allclose(ours.points, theirs.points, atol=1e-4)
