"""Encodes map points as top-view images, raw floats, PLY or PCD."""

import io

import numpy as np
from PIL import Image

from loopline_maps.map_points import Points
from loopline_maps.thresholds import TILES
from loopline_shared.arrays import Array

ROW = np.dtype([(name, "<f4") for name in ("x", "y", "z", "intensity")])  # a point in a PLY or PCD file

_HEIGHTS = (-3.0, -1.0, 1.0, 4.0, 9.0, 18.0)  # metres above the map's base height
_COLOURS = np.array([(38, 56, 99), (47, 98, 140), (58, 160, 150), (150, 205, 95), (247, 208, 70), (250, 130, 70)])


def highest(xyz: Array, pixel: float, shape: tuple[int, ...]) -> Array:
    """Returns the greatest z in each pixel of an image of `shape`, or -inf where there is no point.

    `xyz` is 3 x N, in metres along the map's axes from the image's north-west corner. `pixel` is in metres.
    """
    top = np.full(shape, -np.inf, np.float32)
    raise_heights(top, xyz, pixel)
    return top


def raise_heights(top: Array, xyz: Array, pixel: float) -> None:
    """Adds points to an image `top` (H x W, float32) that `highest` could have made. The rest is as there."""
    np.maximum.at(top.reshape(-1), _pixels(xyz, pixel, top.shape), xyz[2].astype(np.float32))


def colour_heights(heights: Array) -> Array:
    """Colours heights (H x W, metres above the base height) as RGBA, transparent where there is no point."""
    image, seen = np.zeros((*heights.shape, 4), np.uint8), heights > -np.inf
    image[seen, :3] = np.stack([np.interp(heights[seen], _HEIGHTS, channel) for channel in _COLOURS.T], axis=1)
    image[seen, 3] = 255
    return image


def heights_to_png(heights: Array) -> bytes:
    """Encodes the image of `colour_heights` with a palette, which leaves a quarter of the bytes to compress."""
    levels = np.linspace(_HEIGHTS[0], _HEIGHTS[-1], 255)
    steps = np.clip((heights - _HEIGHTS[0]) / float(levels[1] - levels[0]) + 1.5, 1, 255).astype(np.uint8)
    image = Image.fromarray(steps * (heights > -np.inf))
    image.putpalette(colour_heights(np.append(-np.inf, levels)).tobytes(), "RGBA")
    return _encoded(image)


def mean_intensity(points: Points, pixel: float, shape: tuple[int, int]) -> Array:
    """Draws each pixel's mean intensity as RGBA. The points count from the image's north-west corner."""
    pixels = _pixels(points.xyz, pixel, shape)
    counts = np.bincount(pixels, minlength=shape[0] * shape[1]).reshape(shape)
    sums = np.bincount(pixels, points.intensity, shape[0] * shape[1]).reshape(shape)
    return grey(255 * np.sqrt(sums / np.maximum(counts, 1)), counts > 0)  # the root brightens: most surfaces are dark


def grey(shades: Array, is_known: Array) -> Array:
    """Makes an RGBA image of `shades` (H x W, 0 to 255), transparent where `is_known` (H x W) is false."""
    return np.dstack([shades, shades, shades, 255 * is_known]).astype(np.uint8)


def to_png(image: Array) -> bytes:
    """Encodes an image (H x W x 4, uint8) as PNG."""
    return _encoded(Image.fromarray(image))


def _encoded(image: Image.Image) -> bytes:
    buffer = io.BytesIO()
    image.save(buffer, "PNG", compress_level=TILES.png_compression)
    return buffer.getvalue()


def ply_header(count: int, padding: int = 0, row: np.dtype = ROW, remark: str = "") -> bytes:
    """Returns a binary PLY header, padded to the length it would have with `padding` more digits in `count`.

    `row` names the columns, which are floats of 4 or 8 bytes. `remark` ends the header's comment.
    """
    properties = "".join(
        f"property {'float' if row[name].itemsize == 4 else 'double'} {name}\n" for name in row.names or ()
    )
    opening = f"ply\nformat binary_little_endian 1.0\ncomment Loopline{remark}{' ' * padding}\n"
    return f"{opening}element vertex {count}\n{properties}end_header\n".encode()


def pcd_header(count: int, padding: int = 0, row: np.dtype = ROW, remark: str = "") -> bytes:
    """Returns a binary PCD header. The arguments are those of `ply_header`."""
    names = row.names or ()
    sizes = " ".join(str(row[name].itemsize) for name in names)
    return (
        f"# .PCD v0.7 - Point Cloud Data file format{remark}{'  ' * padding}\nVERSION 0.7\n"
        f"FIELDS {' '.join(names)}\nSIZE {sizes}\nTYPE{' F' * len(names)}\nCOUNT{' 1' * len(names)}\n"
        f"WIDTH {count}\nHEIGHT 1\nVIEWPOINT 0 0 0 1 0 0 0\nPOINTS {count}\nDATA binary\n"
    ).encode()


def one_per_voxel(points: Points, size: float) -> Points:
    """Keeps the first point in each voxel. There must be under 2^24 points, spanning under 2^13 voxels each way."""
    x, y, z = np.floor(points.xyz / np.float32(size)).astype(np.int64)
    # The point's index goes in the low bits, because sorting values is several times faster than sorting indices.
    keys = np.sort(((((z & 0x1FFF) << 13 | y & 0x1FFF) << 13 | x & 0x1FFF) << 24) | np.arange(len(x)))
    is_first = np.ones(len(keys), bool)
    is_first[1:] = keys[1:] >> 24 != keys[:-1] >> 24
    return points.take(keys[is_first] & 0xFFFFFF)


def to_rows(points: Points, origin: Array) -> Array:
    """Returns N x 4 rows of x, y, z and intensity in the map frame, for points that count from `origin` (3, metres)."""
    return np.column_stack([points.xyz.T + origin, points.intensity])


def _pixels(xyz: Array, pixel: float, shape: tuple[int, ...]) -> Array:
    """Returns each point's index in the flattened image. The arguments are those of `highest`."""
    column = np.clip((xyz[0] / pixel).astype(np.int32), 0, shape[1] - 1)
    row = np.clip((xyz[1] / -pixel).astype(np.int32), 0, shape[0] - 1)
    return row * shape[1] + column
