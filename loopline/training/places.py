"""Collects places to learn from, each with its true position."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from loopline.launch.saved import reading_saved_map
from loopline.simulator.drive import Drive
from loopline.simulator.drives import along, streets
from loopline.training.thresholds import TRAINING
from loopline_loops.recognition.lpd_features import NetworkInput, network_input
from loopline_loops.submaps import Submap, Submaps
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import invert, transform
from loopline_shared.messages.backend import MAP_FRAME
from loopline_shared.store.cloud_cache import CloudCache
from loopline_shared.store.map_view import MapView


class Place(NamedTuple):
    """Holds the network's input for one place, and where that place is."""

    seen: NetworkInput
    position: Array  # 3, metres, in its world's or map's frame


def simulated_places(seed: int) -> Iterator[Place]:
    """Yields places along one street, driven there and back on different lines. The seed also picks the LiDAR."""
    rng = np.random.default_rng([seed, 1])
    bend = rng.uniform(-1.5, 1.5)
    route = np.cumsum([(0, 0), (60, 0), 60 * np.array([np.cos(bend), np.sin(bend)])], axis=0)
    world = streets(route, seed + 1_000_000)  # none that the tests or the demo use
    centre_line = np.concatenate([np.linspace(route[0], route[1]), np.linspace(route[1], route[2])])
    for _ in range(rng.integers(0, 60)):  # trees, for what is not a street
        foot = route[rng.integers(3)] + rng.uniform(-40, 40, 2)
        if np.linalg.norm(centre_line - foot, axis=1).min() > 6:
            world.box((*foot, 2), (0.4, 0.4, 4), 0.3)
            for _ in range(5):
                world.box(np.append(foot, 5) + rng.normal(0, 1, 3), (1.3, 1.3, 1.3), 0.25, *rng.uniform(0, 3, 2))
    beams, elevations = ((16, (-15.0, 15.0)), (32, (-30.0, 10.0)), (32, (-16.0, 16.0)))[seed % 3]
    for way in (route, route[::-1]):
        drive = Drive(
            world,
            along(way + rng.uniform(-2.5, 2.5, 2), TRAINING.speed),
            seed,
            beams=beams,
            columns=450,
            elevations=elevations,
        )
        recent: list[Array] = []
        for index in range(0, drive.scan_count(), TRAINING.sweep_stride):
            scan = drive.sweep(index).scan
            pose = drive.truth(np.array([scan.stamp]))[0]
            recent = [transform(pose, scan.points), *recent[:1]]
            yield Place(network_input(Submap.of_cloud(transform(invert(pose), np.concatenate(recent)))), pose[:3, 3])


def saved_places(result: Path) -> list[Place]:
    with reading_saved_map(result) as (records, _):
        view = MapView(records).refresh()
        submaps = Submaps(view.log, CloudCache(view.source.clouds))
        return [
            Place(network_input(submaps.behind(node)), view.pose(node)[:3, 3])
            for node in view.nodes_in(MAP_FRAME).tolist()
        ]
