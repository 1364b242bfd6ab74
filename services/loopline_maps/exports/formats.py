"""Writes a frame of a map in the formats that other tools read."""

import math
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import BinaryIO

import numpy as np
import yaml

from loopline_maps.encodings import pcd_header, ply_header
from loopline_maps.exports.assembly import map_blocks
from loopline_maps.map_points import MapPoints
from loopline_maps.occupancy import Occupancy
from loopline_shared.arrays import Array
from loopline_shared.errors import InputError
from loopline_shared.geometry.geodesy import to_geodetic
from loopline_shared.messages import Georeference
from loopline_shared.messages.backend import MAP_FRAME

_DIGITS = 12
_GRID_RESOLUTION, _GRID_MARGIN, _MOST_CELLS = 0.1, 26.0, 10**8
_MOST_MESH_POINTS = 1_500_000


def write_export(
    map_points: MapPoints, frame: str, name: str, path: Path, resolution: float | None, default: float
) -> None:
    """`name` is an ExportName. A grid's description names its image after `path`."""
    if name.startswith("occupancy"):
        return _write_occupancy(map_points, frame, path, resolution or _GRID_RESOLUTION, image=name.endswith("pgm"))
    if name == "mesh.ply":
        return _write_mesh(map_points, frame, path, resolution or 2 * default)
    blocks = map_blocks(map_points, frame, resolution or default)
    if name == "map.laz":
        return _write_laz(path, blocks, map_points.view.georeference if frame == MAP_FRAME else None)
    with path.open("wb") as file:
        write_rows(file, blocks, pcd_header if name == "map.pcd" else ply_header)
    return None


def write_rows(file: BinaryIO, blocks: Iterable[Array], header: Callable[[int, int], bytes]) -> int:
    """Returns the number of points. It is known only at the end, so the header is written twice at one length."""
    file.write(header(0, _DIGITS - 1))
    count = 0
    for rows in blocks:
        file.write(rows.astype("<f4").tobytes())
        count += len(rows)
    file.seek(0)
    file.write(header(count, _DIGITS - len(str(count))))
    return count


def _write_laz(path: Path, blocks: Iterable[Array], earth: Georeference | None) -> None:
    """A georeferenced map goes into its UTM zone, with heights as the receiver gave them."""
    import laspy
    from pyproj import CRS, Transformer

    header = laspy.LasHeader(point_format=6, version="1.4")
    header.scales, header.generating_software = np.full(3, 0.001), "Loopline"
    if earth:
        zone = CRS.from_epsg((32601 if earth.latitude >= 0 else 32701) + int((earth.longitude + 180) % 360 // 6))
        project = Transformer.from_crs(4326, zone, always_xy=True).transform
        header.add_crs(zone)
        header.offsets = np.round([*project(earth.longitude, earth.latitude), earth.altitude])
    with (
        path.open("wb") as file,
        laspy.LasWriter(file, header, do_compress=path.suffix != ".las", closefd=False) as writer,
    ):
        for rows in blocks:
            points = laspy.ScaleAwarePointRecord.zeros(len(rows), header=header)
            places = np.array(project(*to_geodetic(earth, rows[:, :3]).T)) if earth else rows[:, :3].T
            points.x, points.y, points.z = places
            points.intensity = rows[:, 3] * 65535
            points.return_number[:] = points.number_of_returns[:] = 1
            writer.write_points(points)


def _write_occupancy(map_points: MapPoints, frame: str, path: Path, pixel: float, *, image: bool) -> None:
    nodes = map_points.view.nodes_in(frame)
    positions = map_points.view.poses[nodes, :3, 3]
    scales = [map_points.view.log[node].range_scale for node in nodes.tolist()]
    margin = _GRID_MARGIN * max(scales)
    low, high = np.floor(positions[:, :2].min(axis=0) - margin), positions[:, :2].max(axis=0) + margin
    width, height = (math.ceil(side / pixel) for side in high - low)
    if width * height > _MOST_CELLS:
        raise InputError(
            f"{width} x {height} cells are too many; "
            f"ask for a resolution of {1.01 * pixel * math.sqrt(width * height / _MOST_CELLS):.2f} m or more"
        )
    if not image:
        facts = {
            "image": path.with_suffix(".pgm").name,
            "mode": "trinary",
            "resolution": pixel,
            "origin": [*low.tolist(), 0.0],
        }
        facts |= {"negate": 0, "occupied_thresh": 0.65, "free_thresh": 0.196}
        path.write_text(
            yaml.safe_dump(facts, sort_keys=False, default_flow_style=None, allow_unicode=True), encoding="utf-8"
        )
        return
    grid, corner = Occupancy((height, width), pixel), np.array([low[0], low[1] + height * pixel, 0.0])
    for node, position, scale in zip(nodes.tolist(), positions, scales, strict=True):
        grid.add(position - corner, map_points.placed([node], corner)[0], scale)
    path.write_bytes(f"P5\n{width} {height}\n255\n".encode() + grid.shades().tobytes())


def _write_mesh(map_points: MapPoints, frame: str, path: Path, resolution: float) -> None:
    try:
        import open3d
    except ImportError as error:
        remedy = "In Loopline's folder, run: pip install '.[open3d]'. On Debian it also needs libgl1 and libusb-1.0-0"
        raise InputError(f"a mesh needs the open3d extra ({error}). {remedy}") from None
    from scipy.spatial import cKDTree

    while (
        len(points := np.concatenate([np.zeros((0, 4)), *map_blocks(map_points, frame, resolution)])[:, :3])
        > _MOST_MESH_POINTS
    ):
        resolution *= 1.1 * math.sqrt(len(points) / _MOST_MESH_POINTS)
    if len(points) < 100:
        raise InputError("the map has too few points for a mesh")
    cloud = open3d.geometry.PointCloud(open3d.utility.Vector3dVector(np.ascontiguousarray(points)))
    cloud.estimate_normals(open3d.geometry.KDTreeSearchParamKNN(16))
    sensors, normals = map_points.view.poses[map_points.view.nodes_in(frame), :3, 3], np.asarray(cloud.normals)
    normals[np.einsum("ij,ij->i", normals, sensors[cKDTree(sensors).query(points)[1]] - points) < 0] *= -1
    depth = min(max(math.ceil(math.log2(np.ptp(points, axis=0).max() / resolution / 2)), 5), 11)
    mesh = open3d.geometry.TriangleMesh.create_from_point_cloud_poisson(cloud, depth)[0]
    # Poisson closes every surface, so cut away what it made up.
    reach = max(2 * resolution, np.ptp(points, axis=0).max() / 2**depth)
    mesh.remove_vertices_by_mask(
        np.isinf(cKDTree(points).query(np.asarray(mesh.vertices), distance_upper_bound=reach)[0])
    )
    if not open3d.io.write_triangle_mesh(str(path), mesh):
        raise OSError(0, "Open3D could not write the mesh")
