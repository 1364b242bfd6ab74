"""Makes up a dense map of any size: rolling ground with lane marks, and a house on each plot.

python -m support.dense_town FILE POINTS writes one, and prints the time and memory that took.
"""

import math
import resource
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from loopline.dense.blocks import DenseBlock
from loopline.dense.formats import dense_format, write_dense

PLOT = 25.0  # m
ROAD = 7.0  # m: the width of the roads along each plot's west and south sides
NOISE = 0.004  # m


def town_blocks(points: int, plot_points: int = 500_000, seed: int = 0) -> Iterator[DenseBlock]:
    """Yields a block with normals for each plot of a square town, `points` in all."""
    rng = np.random.default_rng(seed)
    plots = math.ceil(points / plot_points)
    side = math.ceil(math.sqrt(plots))
    for plot in range(plots):
        corner = (np.array(divmod(plot, side)) - side / 2) * PLOT
        yield _plot(rng, corner, min(plot_points, points - plot * plot_points))


def _ground_height(x, y):
    return -1.8 + 0.5 * np.sin(x / 40) * np.cos(y / 55)


def _plot(rng, corner, count):
    width, depth, height = rng.uniform((8, 8, 4), (14, 14, 12))
    base = np.array([*(corner + ROAD + 2), _ground_height(*(corner + PLOT / 2)) - 0.3])
    east, north, up = np.diag([width, depth, height])
    ridge = east / 2 + (0, 0, 3)
    faces = [  # a corner and two edges, whose cross product points outwards
        (base, east, up),
        (base + east, north, up),
        (base + east + north, -east, up),
        (base + north, -north, up),
        (base + up, ridge, north),
        (base + up + ridge, east - ridge, north),
    ]
    areas = np.array([np.linalg.norm(np.cross(along, across)) for _, along, across in faces])
    counts = (count * areas / (areas.sum() + PLOT**2)).astype(int)
    parts = [_face(rng, number, *face) for number, face in zip(counts, faces, strict=True)]
    parts.append(_ground(rng, count - counts.sum(), corner))
    points, intensity, normals = (np.concatenate(column) for column in zip(*parts, strict=True))
    points += normals * rng.normal(0, NOISE, (count, 1))
    intensity += rng.uniform(0, 0.04, count)
    return DenseBlock(points, intensity.astype(np.float32), normals.astype(np.float32))


def _face(rng, count, origin, along, across):
    shares = rng.random((count, 2))
    normal = np.cross(along, across)
    is_window = (np.abs(shares * (4, 3) % 1 - 0.5) < 0.2).all(axis=1) & (normal[2] == 0)
    shade = np.where(is_window, 0.05, rng.uniform(0.3, 0.6))
    return origin + shares @ [along, across], shade, np.tile(normal / np.linalg.norm(normal), (count, 1))


def _ground(rng, count, corner):
    local = rng.random((count, 2)) * PLOT
    is_mark = ((np.abs(local - ROAD / 2) < 0.08) & (local[:, ::-1] % 5 < 2.5)).any(axis=1)
    shade = np.where(is_mark, 0.9, np.where((local < ROAD).any(axis=1), 0.1, 0.25))
    x, y = (local + corner).T
    return np.column_stack([x, y, _ground_height(x, y)]), shade, np.tile([0.0, 0.0, 1.0], (count, 1))


def _measure(path: Path, points: int) -> None:
    making = 0.0

    def timed_blocks():
        nonlocal making
        began = time.thread_time()
        for block in town_blocks(points):
            making += time.thread_time() - began
            yield block
            began = time.thread_time()

    began, began_cpu = time.monotonic(), time.process_time()
    count = write_dense(path, dense_format(path), timed_blocks(), None)
    wall, cpu = time.monotonic() - began, time.process_time() - began_cpu
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"{count} points, {path.stat().st_size / count:.1f} bytes each, in {wall:.1f} s and {megabytes:.0f} MB")
    print(f"CPU: {cpu - making:.1f} s to write them, and {making:.1f} s to make them up")


if __name__ == "__main__":
    _measure(Path(sys.argv[1]), int(sys.argv[2]))
