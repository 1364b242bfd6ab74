"""Makes up sites to learn from: streets, campuses, woods, car parks, interiors, and every mixture of them.

Each number here is the range from which something is drawn, in metres or radians. They are wide on purpose.
"""

import numpy as np
from numpy.typing import ArrayLike

from loopline.simulator.world import World
from loopline.training.thresholds import TRAINING
from loopline_shared.arrays import Array

# A box's reflectance says what it is made of, as the network takes no intensity.
SOLID, FOLIAGE, MOVABLE = 0.5, 0.25, 0.75


class Site:
    """Holds a world of boxes round a route, which stays clear of them."""

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng
        self.world = World()
        self.is_indoors = rng.random() < TRAINING.indoor_share
        bend = rng.choice([0.0, rng.uniform(-0.6, 0.6), np.pi / 2, -np.pi / 2])
        metres = np.arange(0, TRAINING.route_length, 0.5)
        self._headings = bend * np.clip((metres - rng.uniform(15, metres[-1] - 15)) / 4, 0, 1)
        self.route = 0.5 * np.cumsum(np.column_stack([np.cos(self._headings), np.sin(self._headings)]), axis=0)
        self.half_width = rng.uniform(1, 2.5) if self.is_indoors else rng.uniform(1.5, 6)
        self.world.box((0, 0, -0.5), (1e4, 1e4, 1), SOLID)
        if self.is_indoors:
            self._add_interior()
        else:
            self._add_buildings()
            self._add_plants()
            self._add_street_furniture()

    def _add_interior(self) -> None:
        rng = self._rng
        height = rng.uniform(2.5, 8)
        self.world.box((0, 0, height + 0.5), (1e4, 1e4, 1), SOLID)
        depth = rng.uniform(1, 12)
        for _ in range(rng.integers(30, 90)):
            place, yaw = self._beside(depth)
            self._put(place, (rng.uniform(2, 14), 0.2, height), yaw + np.pi / 2 * (rng.random() < 0.4))
        for _ in range(rng.integers(10, 80)):
            place, yaw = self._beside(depth)
            self._put(place, rng.uniform((0.3, 0.3, 0.6), (3, 1.2, height)), yaw, rng.choice([SOLID, SOLID, MOVABLE]))

    def _add_buildings(self) -> None:
        rng = self._rng
        largest, tallest, depth = rng.uniform(10, 50), rng.uniform(5, 25), rng.uniform(3, 40)
        disorder = rng.choice([0.0, 0.0, 0.1, 1.0])
        for _ in range(self._count(700 / largest)):
            size = rng.uniform((5, 5, 3), (largest, largest / 2 + 5, tallest))
            place, yaw = self._beside(depth, size[1] / 2)
            yaw += rng.normal(0, disorder)
            if self._put(place, size, yaw):
                for _ in range(rng.integers(4)):  # wings and porches
                    self._put(place + rng.normal(0, size[:2].mean() / 3, 2), size * rng.uniform(0.15, 0.8, 3), yaw)
        for _ in range(self._count(3)):  # canopies and bridges
            place, yaw = self._beside(10, -self.half_width)
            self.world.box((*place, rng.uniform(4, 8)), rng.uniform((3, 3, 0.3), (15, 15, 2)), SOLID, yaw)

    def _add_plants(self) -> None:
        rng = self._rng
        tallest = rng.uniform(5, 18)
        for _ in range(self._count(24)):
            centre, yaw = self._beside(rng.choice([6, 35]))
            is_row, is_shrubs = rng.random(2) < (0.3, 0.3)
            for number in range(rng.integers(1, 6)):
                in_row = 6 * number * np.array([np.cos(yaw), np.sin(yaw)])
                place = centre + (in_row if is_row else rng.normal(0, 4, 2))
                if is_shrubs:
                    self._put(place, rng.uniform((1, 1, 0.6), (5, 2.5, 3)), yaw, FOLIAGE)
                    continue
                height = rng.uniform(3.5, tallest)
                crown = height * rng.uniform(0.2, 0.4)
                if self._put(place, (0.35, 0.35, height - crown), yaw):
                    for _ in range(4):
                        middle = np.append(place, height - crown) + rng.normal(0, crown / 3, 3)
                        self.world.box(middle, np.full(3, crown), FOLIAGE, *rng.uniform(0, 3, 2))

    def _add_street_furniture(self) -> None:
        rng = self._rng
        for _ in range(self._count(25)):  # poles
            place, yaw = self._beside(rng.choice([2, 25]))
            self._put(place, (0.2, 0.2, rng.uniform(1, 9)), yaw)
        for _ in range(self._count(12)):  # walls and fences
            place, yaw = self._beside(20)
            self._put(place, (rng.uniform(3, 35), 0.3, rng.uniform(0.6, 3)), yaw + np.pi / 2 * (rng.random() < 0.3))
        depth = rng.choice([2, 25])
        for _ in range(self._count(50)):  # cars, vans and people
            place, yaw = self._beside(depth, 1)
            self._put(place, ((4.3, 1.8, 1.5), (6, 2.2, 2.6), (0.5, 0.5, 1.7))[rng.choice([0, 0, 1, 2])], yaw, MOVABLE)

    def _count(self, most: float) -> int:
        return int(most * self._rng.random())

    def _beside(self, depth: float, setback: float = 0.0) -> tuple[Array, float]:
        """Draws a position (2,) up to `depth` beyond the route's edge, and returns the route's heading there too."""
        rng = self._rng
        drawn = rng.integers(-60, len(self.route) + 60)  # also 30 m beyond each end
        index = int(np.clip(drawn, 0, len(self.route) - 1))
        yaw = self._headings[index]
        aside = rng.choice([-1, 1]) * (self.half_width + setback + rng.uniform(0.2, depth))
        return self.route[index] + _axes(yaw) @ ((drawn - index) / 2, aside), yaw

    def _put(self, place: Array, size: ArrayLike, yaw: float, material: float = SOLID) -> bool:
        """Stands a box on the ground, unless it would block the route. Tells whether it did."""
        size = np.asarray(size)
        gaps = np.maximum(np.abs((self.route - place) @ _axes(yaw)) - size[:2] / 2, 0)
        is_clear = bool(np.hypot(*gaps.T).min() > self.half_width)
        if is_clear:
            self.world.box((*place, size[2] / 2), size, material, yaw)
        return is_clear


def _axes(yaw: float) -> Array:
    return np.array([[np.cos(yaw), -np.sin(yaw)], [np.sin(yaw), np.cos(yaw)]])
