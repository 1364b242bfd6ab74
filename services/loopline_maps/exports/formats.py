"""Writes a frame of a map in the formats that other tools read."""

import math
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from loopline_maps.encodings import pcd_header, ply_header
from loopline_maps.map_points import MapPoints
from loopline_maps.thresholds import EXPORTS
from loopline_shared.arrays import Array
from loopline_shared.config.settings import OccupancySettings
from loopline_shared.errors import InputError
from loopline_shared.messages import Georeference
from loopline_shared.messages.backend import MAP_FRAME

_DIGITS = 12  # that a header leaves for the number of points


class GridChoice(NamedTuple):
    """Says for which robot an occupancy grid is, and of which storey: by number, by a sensor's z, or the first."""

    robot: OccupancySettings = OccupancySettings()
    storey: int | None = None
    height: float | None = None  # metres, in the map's frame


def write_export(
    map_points: MapPoints,
    frame: str,
    name: str,
    path: Path,
    resolution: float | None,
    default: float,
    grid: GridChoice | None = None,
) -> None:
    """Writes the export `name`, an ExportName, to `path`. `default` is the map's own resolution in metres."""
    if name.startswith(("occupancy", "storeys")):
        pixel = resolution or EXPORTS.grid_resolution
        return _write_occupancy(map_points, frame, name, path, pixel, grid or GridChoice())
    if name == "mesh.ply":
        return _write_mesh(map_points, frame, path, resolution or EXPORTS.mesh_coarseness * default)
    from loopline_maps.exports.assembly import map_blocks  # numba would delay the first tile

    blocks = map_blocks(map_points, frame, resolution or default)
    if name == "map.laz":
        return _write_laz(path, blocks, map_points.view.georeference if frame == MAP_FRAME else None)
    with path.open("wb") as file:
        write_rows(file, blocks, pcd_header if name == "map.pcd" else ply_header)
    return None


def write_rows(file: BinaryIO, blocks: Iterable[Array], header: Callable[[int, int], bytes]) -> int:
    """Writes blocks (N x 4: x, y, z, intensity) after a header, and returns the number of points.

    That number is known only at the end, so the header is written twice at one length. A block may instead be N
    records, which are written as they are.
    """
    file.write(header(0, _DIGITS - 1))
    count = 0
    for rows in blocks:
        file.write(np.ascontiguousarray(rows, None if rows.dtype.names else "<f4").data)
        count += len(rows)
    file.seek(0)
    file.write(header(count, _DIGITS - len(str(count))))
    return count


def _write_laz(path: Path, blocks: Iterable[Array], georeference: Georeference | None) -> None:
    """Writes the blocks of `map_blocks`."""
    from loopline_maps.exports import las  # laspy and pyproj would delay the first tile
    from loopline_maps.exports.projection import Projection

    projection = Projection(georeference)
    header = las.make_header(projection)
    records = (las.to_records(header, projection.place(rows[:, :3]), rows[:, 3]) for rows in blocks)
    las.write_records(path, header, records, compress=path.suffix != ".las")


def _write_occupancy(map_points: MapPoints, frame: str, name: str, path: Path, pixel: float, grid: GridChoice) -> None:
    """Writes a Nav2 map's image or its description, or the list of storeys."""
    from loopline_maps.exports import nav2  # SciPy and numba would delay the first tile
    from loopline_maps.occupancy.storeys import choose_storey, find_storeys

    storeys = find_storeys(map_points, frame)
    if name == "storeys.json":
        return nav2.write_storeys(path, storeys)
    storey = storeys[choose_storey(storeys, grid.storey, grid.height)]
    raster = nav2.raster_around(map_points, frame, pixel)
    if name == "occupancy.yaml":
        return nav2.write_description(path, storey, raster)
    return nav2.write_image(path, map_points, storey, raster, grid.robot)


def _write_mesh(map_points: MapPoints, frame: str, path: Path, resolution: float) -> None:
    """Writes a mesh made by Poisson surface reconstruction."""
    try:
        import open3d
    except ImportError as error:
        remedy = "In Loopline's folder, run: pip install '.[open3d]'. On Debian it also needs libgl1 and libusb-1.0-0"
        raise InputError(f"a mesh needs the open3d extra ({error}). {remedy}") from None
    from scipy.spatial import cKDTree

    points, resolution = _points_for_mesh(map_points, frame, resolution)
    if len(points) < EXPORTS.fewest_mesh_points:
        raise InputError("the map has too few points for a mesh")
    cloud = open3d.geometry.PointCloud(open3d.utility.Vector3dVector(np.ascontiguousarray(points)))
    cloud.estimate_normals(open3d.geometry.KDTreeSearchParamKNN(EXPORTS.normal_neighbours))
    sensors = map_points.view.poses_of(map_points.view.nodes_in(frame))[:, :3, 3]
    to_nearest_sensor = sensors[cKDTree(sensors).query(points)[1]] - points
    normals = np.asarray(cloud.normals)  # a view, so this flips the cloud's own
    normals[np.einsum("ij,ij->i", normals, to_nearest_sensor) < 0] *= -1

    extent = np.ptp(points, axis=0).max()
    depth = math.ceil(math.log2(extent / resolution / 2))
    depth = min(max(depth, EXPORTS.least_octree_depth), EXPORTS.most_octree_depth)
    mesh = open3d.geometry.TriangleMesh.create_from_point_cloud_poisson(cloud, depth)[0]
    # Poisson closes every surface, so cut away what it made up.
    reach = max(EXPORTS.trim_voxels * resolution, extent / 2**depth)
    mesh.remove_vertices_by_mask(
        np.isinf(cKDTree(points).query(np.asarray(mesh.vertices), distance_upper_bound=reach)[0])
    )
    if not open3d.io.write_triangle_mesh(str(path), mesh):
        raise OSError(0, "Open3D could not write the mesh")


def _points_for_mesh(map_points: MapPoints, frame: str, resolution: float) -> tuple[Array, float]:
    """Returns the map's points (N x 3, metres) and their resolution, which is coarsened until they are few enough."""
    from loopline_maps.exports.assembly import map_blocks

    while True:
        points = np.concatenate([np.zeros((0, 4)), *map_blocks(map_points, frame, resolution)])[:, :3]
        if len(points) <= EXPORTS.most_mesh_points:
            return points, resolution
        resolution *= EXPORTS.coarsening_margin * math.sqrt(len(points) / EXPORTS.most_mesh_points)
