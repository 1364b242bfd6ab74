"""A tile's points as a top view, as raw floats, or as PLY."""

import io

import numpy as np
from PIL import Image

from loopline_maps.pyramid import PIXELS, Square
from loopline_shared.arrays import Array
from loopline_shared.messages import Cloud

_HEIGHTS = (-3.0, -1.0, 1.0, 4.0, 9.0, 18.0)  # metres above the map's origin
_COLOURS = np.array([(38, 56, 99), (47, 98, 140), (58, 160, 150), (150, 205, 95), (247, 208, 70), (250, 130, 70)])


def encode(cloud: Cloud, square: Square, encoding: str) -> bytes:
    """The cloud is relative to the square's north-west corner."""
    if encoding == "png":
        return to_png(colour_heights(highest(cloud.points, square.pixel, (PIXELS, PIXELS))))
    rows = _one_per_voxel(cloud, square)
    header = ply_header(len(rows)) if encoding == "ply" else b""
    return header + rows.astype("<f4").tobytes()


def highest(points: Array, pixel: float, shape: tuple[int, ...]) -> Array:
    """The top of each pixel, for points relative to the image's north-west corner; -inf where there is none."""
    column = np.clip((points[:, 0] / pixel).astype(np.int32), 0, shape[1] - 1)
    row = np.clip((points[:, 1] / -pixel).astype(np.int32), 0, shape[0] - 1)
    top = np.full(shape[0] * shape[1], -np.inf, np.float32)
    np.maximum.at(top, row * shape[1] + column, points[:, 2].astype(np.float32))
    return top.reshape(shape)


def colour_heights(heights: Array) -> Array:
    """RGBA, clear where there is no point."""
    image, seen = np.zeros((*heights.shape, 4), np.uint8), heights > -np.inf
    image[seen, :3] = np.stack([np.interp(heights[seen], _HEIGHTS, channel) for channel in _COLOURS.T], axis=1)
    image[seen, 3] = 255
    return image


def to_png(image: Array) -> bytes:
    buffer = io.BytesIO()
    Image.fromarray(image).save(buffer, "PNG", compress_level=2)
    return buffer.getvalue()


def ply_header(count: int) -> bytes:
    properties = "".join(f"property float {name}\n" for name in ("x", "y", "z", "intensity"))
    return f"ply\nformat binary_little_endian 1.0\nelement vertex {count}\n{properties}end_header\n".encode()


def _one_per_voxel(cloud: Cloud, square: Square) -> Array:
    """Rows of x, y, z and intensity in the map frame, a pixel apart."""
    cells = np.floor(cloud.points / np.float32(square.pixel)).astype(np.int64)
    kept = np.unique((cells[:, 2] << 20) + (cells[:, 1] << 10) + cells[:, 0], return_index=True)[1]
    return np.column_stack([cloud.points[kept] + [square.west, square.north, 0], cloud.intensity[kept]])
