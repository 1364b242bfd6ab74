"""What the shipped LPD-Net tells apart, and what it does not."""

from dataclasses import replace

import numpy as np

from loopline.training.visits import visit_twice
from loopline_loops.recognition.lpd_net import LpdNet
from loopline_loops.submaps import Submap
from loopline_shared.geometry.se3 import UP, rotation_exp

NET = LpdNet()


def walls_at(bearings, seed):
    """Four walls on level ground, each at its own range and of its own height, which face the sensor."""
    rng = np.random.default_rng(seed)
    parts = [rng.uniform((-30, -30, -1.5), (30, 30, -1.5), (4000, 3))]
    for bearing, distance, height in zip(bearings, (10, 14, 19, 25), (3, 6, 4, 8), strict=True):
        parts.append(rng.uniform((distance, -4, -1.5), (distance + 0.1, 4, height), (1000, 3)))
        parts[-1] = parts[-1] @ rotation_exp(UP * bearing).T
    return NET.describe(Submap.of_cloud(np.concatenate(parts)))[0]


def test_it_tells_the_same_walls_in_another_layout_but_ignores_the_heading():
    bearings = np.array([0.0, 0.9, 1.7, 2.4])
    place = walls_at(bearings, 0)
    turned = NET.distance(place, walls_at(bearings + 2, 1))
    rearranged = NET.distance(place, walls_at([0.0, 3.1, 4.7, 1.5], 1))
    assert rearranged > max(3 * turned, 0.35)


def test_keyframes_that_trail_behind_the_sensor_are_left_out():
    submap = next(visit_twice(1001))[0]
    trailing = submap.points + np.float32([8, 0, 0])
    neighbours = [(np.zeros(3), trailing), (np.zeros(3), submap.points)]
    joined = replace(submap, points=np.concatenate([submap.points, trailing]), neighbours=neighbours)
    assert np.array_equal(NET.describe(replace(submap, neighbours=neighbours[1:])), NET.describe(joined))


def test_a_place_keeps_its_descriptor_where_a_street_narrows_to_a_passage():
    submap = next(visit_twice(1001))[0]
    narrow, wide = (replace(submap, scale=scale) for scale in (5.9, 6.1))
    assert wide.is_open != narrow.is_open
    assert NET.distance(NET.describe(narrow)[0], NET.describe(wide)[0]) < 0.05
