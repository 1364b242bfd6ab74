"""Writes a storey's occupancy grid as Nav2's map server reads it, and lists the storeys."""

import json
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import yaml

from loopline_maps.map_points import MapPoints
from loopline_maps.occupancy.grid import Raster, StoreyGrid
from loopline_maps.occupancy.storeys import Storey
from loopline_maps.thresholds import EXPORTS
from loopline_shared.config.settings import OccupancySettings
from loopline_shared.errors import InputError


def raster_around(map_points: MapPoints, frame: str, pixel: float) -> Raster:
    """Returns the image of `pixel` metres that holds all of a frame, so that its storeys lie on top of each other."""
    nodes = map_points.view.nodes_in(frame)
    positions = map_points.view.poses_of(nodes)[:, :2, 3]
    margin = EXPORTS.grid_margin * map_points.view.log.range_scales(nodes).max()
    low, high = np.floor(positions.min(axis=0) - margin), positions.max(axis=0) + margin
    width, height = (math.ceil(side / pixel) for side in high - low)
    if width * height > EXPORTS.most_grid_cells:
        enough = 1.01 * pixel * math.sqrt(width * height / EXPORTS.most_grid_cells)
        raise InputError(f"{width} x {height} cells are too many; ask for a resolution of {enough:.2f} m or more")
    return Raster(float(low[0]), float(low[1]), pixel, width, height)


def write_image(path: Path, map_points: MapPoints, storey: Storey, raster: Raster, robot: OccupancySettings) -> None:
    shades = StoreyGrid(map_points, storey, robot).draw(raster)
    with path.open("wb") as file:
        file.write(f"P5\n{raster.columns} {raster.rows}\n255\n".encode())
        file.write(shades.data)


def write_description(path: Path, storey: Storey, raster: Raster) -> None:
    """Writes the YAML, which names the image after `path`. Nav2 ignores the key `floor_height`."""
    description = {
        "image": path.with_suffix(".pgm").name,
        "mode": "trinary",
        "resolution": raster.pixel,
        "origin": [raster.west, raster.south, 0.0],
        "negate": 0,
        "occupied_thresh": 0.65,
        "free_thresh": 0.196,
        "floor_height": round(storey.floor_height, 3),
    }
    path.write_text(
        yaml.safe_dump(description, sort_keys=False, default_flow_style=None, allow_unicode=True), encoding="utf-8"
    )


def write_storeys(path: Path, storeys: Sequence[Storey]) -> None:
    """Lists the storeys as JSON, from the lowest up. Heights are z in the map's frame, in metres."""
    rows = [
        {
            "storey": number,
            "floor_height": round(storey.floor_height, 3),
            "sensor_from": round(storey.sensor_from, 3) if number else None,
            "keyframes": len(storey.own_heights),
            "default": storey.is_first,
        }
        for number, storey in enumerate(storeys)
    ]
    path.write_text(json.dumps({"storeys": rows}, indent=2) + "\n", encoding="utf-8")
