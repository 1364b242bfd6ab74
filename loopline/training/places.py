"""Collects places to learn from, each with its true position."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from loopline.launch.saved import reading_saved_map
from loopline.training.visits import visit_twice
from loopline_loops.recognition.lpd_features import NetworkInput, network_input
from loopline_loops.submaps import Submaps
from loopline_shared.arrays import Array
from loopline_shared.messages.backend import MAP_FRAME
from loopline_shared.store.cloud_cache import CloudCache
from loopline_shared.store.map_view import MapView


class Place(NamedTuple):
    """Holds the network's input for one place, and where that place is."""

    seen: NetworkInput
    position: Array  # 3, metres, in its world's or map's frame


def simulated_places(seed: int) -> Iterator[Place]:
    """Yields the places of two visits to the simulated site of that seed."""
    return (Place(network_input(submap), position) for submap, position in visit_twice(seed))


def saved_places(result: Path) -> list[Place]:
    with reading_saved_map(result) as (records, _):
        view = MapView(records).refresh()
        submaps = Submaps(view.log, CloudCache(view.source.clouds))
        return [
            Place(network_input(submaps.behind(node)), view.pose(node)[:3, 3])
            for node in view.nodes_in(MAP_FRAME).tolist()
        ]
