"""Simulates visits to a site, with a LiDAR that is drawn at random. As in worlds.py, the numbers are ranges."""

from collections.abc import Iterator

import numpy as np

from loopline.simulator.kernels.rays import cast
from loopline.simulator.world import REFLECTANCE
from loopline.training.thresholds import TRAINING
from loopline.training.worlds import FOLIAGE, MOVABLE, Site
from loopline_loops.submaps import Submap
from loopline_loops.thresholds import SUBMAP
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import rotation_exp
from loopline_shared.kernels.downsampling import downsample

_FIELDS_OF_VIEW = ((-15, 15), (-25, 3), (-30, 10), (-10, 30), (-22, 22), (-45, 45), (-7, 52), (-25, 15))  # degrees


class Lidar:
    """Casts the beams of one made-up sensor on one made-up vehicle."""

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng
        lowest, highest = rng.choice(_FIELDS_OF_VIEW)
        self._elevations = np.radians(np.linspace(lowest, highest, rng.choice([16, 24, 32])))
        self._columns = int(rng.uniform(4000, 8000) / len(self._elevations))
        self._blind_angle = rng.choice([0, 0, 0, rng.uniform(0.3, 1.5)])  # behind, where a mast or a person is
        self._max_range = rng.uniform(35, 80)
        self._sigma = rng.uniform(0.01, 0.06)
        self._sway = rng.uniform(0.005, 0.06)
        self.height = rng.uniform(0.5, 2.1)

    def sweep(self, boxes: Array, origin: Array, yaw: float) -> Array:
        """Returns the points (N, 3) that it sees of `boxes` from `origin` (3,), all in metres in the world frame."""
        rng = self._rng
        azimuths = (np.arange(self._columns) + rng.random()) / self._columns * (2 * np.pi - self._blind_angle)
        azimuths += yaw + np.pi + self._blind_angle / 2
        tilt = rotation_exp(rng.normal(0, self._sway, 3))
        level = np.column_stack([np.cos(azimuths), np.sin(azimuths), np.zeros(self._columns)])
        rays = (level @ tilt.T)[:, None] * np.cos(self._elevations)[:, None]
        rays += np.outer(np.sin(self._elevations), tilt[:, 2])
        boxes = boxes[(boxes[:, REFLECTANCE] != FOLIAGE) | (rng.random(len(boxes)) < 0.7)]  # leaves have gaps
        fan_normals = np.ascontiguousarray(np.cross(level, (0, 0, 1)) @ tilt.T)
        ranges, hit, _ = cast(boxes, np.tile(origin, (self._columns, 1)), rays, fan_normals)
        seen = ranges < self._max_range
        into_foliage = (boxes[hit[seen], REFLECTANCE] == FOLIAGE) * rng.exponential(0.7, seen.sum())
        return origin + rays[seen] * (ranges[seen] + into_foliage + rng.normal(0, self._sigma, seen.sum()))[:, None]


def visit_twice(seed: int) -> Iterator[tuple[Submap, Array]]:
    """Yields submaps and their positions (3,) along a site's route, and then along another line, mostly backwards."""
    rng = np.random.default_rng([seed, 1])
    site = Site(rng)
    lidar = Lidar(rng)
    boxes = site.world.at(0)
    waves, phases = rng.normal(0, 0.05, (2, 3)), rng.uniform(0, 2 * np.pi, 3)
    hills = rng.uniform(0, 0.0 if site.is_indoors else 1.2, 3) * rng.random()

    def on_terrain(points: Array) -> Array:
        points[..., 2] += np.sin(points[..., :2] @ waves + phases) @ hills
        return points

    for is_return in (False, True):
        route = site.route[::-1] if is_return and rng.random() < 0.75 else site.route
        route = route + rng.uniform(-1, 1, 2) * min(0.6 * site.half_width, 2.0)
        present = boxes[(boxes[:, REFLECTANCE] != MOVABLE) | (rng.random(len(boxes)) < 0.8)]
        if is_return and rng.random() < TRAINING.other_lidar_share:
            lidar = Lidar(rng)
        recent: list[Array] = []
        for number, index in enumerate(range(rng.integers(4), len(route) - 1, 4)[: len(route) // 4 - 1]):  # 2 m apart
            origin, (dx, dy) = np.append(route[index], lidar.height), route[index + 1] - route[index]
            recent = [on_terrain(lidar.sweep(present, origin, np.arctan2(dy, dx))), *recent[:1]]
            if number >= 2 and number % 2 == 0:
                position = on_terrain(origin)
                levelling = rotation_exp(np.append(rng.normal(0, 0.025, 2), rng.uniform(-np.pi, np.pi)))
                points = ((np.concatenate(recent) - position) @ levelling).astype(np.float32)
                spacing = SUBMAP.least_spacing * 2 if site.is_indoors else SUBMAP.most_spacing
                yield Submap.of_cloud(points[downsample(points, spacing, 0.0, SUBMAP.radius)]), position
