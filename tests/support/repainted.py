"""Streets of one shape in other paint, which only intensity tells apart."""

import numpy as np

from loopline.simulator.drive import Drive
from loopline.simulator.drives import along, streets
from loopline.simulator.world import REFLECTANCE, World
from loopline_loops.submaps import Submap

PAINTS = 4


def repainted(seed, paint):
    boxes = streets([(0, 0), (90, 0)], seed).at(0)
    boxes[1:, REFLECTANCE] = np.random.default_rng([seed, paint]).uniform(0.1, 0.8, len(boxes) - 1)  # but the road
    return World(list(boxes))


def seen_from(world, x, y, ahead):
    drive = Drive(world, along([(x, y), (x + ahead, y)], 0.2), 1, beams=32, columns=500)
    scan = drive.sweep(0).scan
    return Submap.of_cloud(scan.points, scan.intensity.astype(np.float32))


def visits(seed, length, revisits):
    """Places 1.5 m apart in each street, and revisits in reverse, up to 2 m to the side. Each is (paint, x, submap)."""
    rng, first, again = np.random.default_rng(seed), [], []
    for paint in range(PAINTS):
        world = repainted(seed, paint)
        first += [(paint, x, seen_from(world, x, 0, 1)) for x in np.arange(10, 10 + length, 1.5) + rng.uniform(0, 1.5)]
        along_street = rng.uniform(12, 8 + length, revisits)
        again += [(paint, x, seen_from(world, x, rng.uniform(0, 2), -1)) for x in along_street]
    return first, again


def recall(recogniser, first, again):
    """The share of revisits whose most similar place is in the right street, and within 10 m."""
    known, right = [(paint, x, recogniser.describe(submap)[0]) for paint, x, submap in first], []
    for paint, x, submap in again:
        images = recogniser.describe(submap)
        best = min(known, key=lambda place: min(recogniser.distance(place[2], image) for image in images))
        right.append(best[0] == paint and abs(best[1] - x) < 10)
    return float(np.mean(right))
