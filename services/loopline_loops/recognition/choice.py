"""Picks the place recogniser that the settings name."""

import numpy as np

from loopline_loops.recognition.places import Recogniser
from loopline_loops.recognition.scan_context import HeightAndIntensityContexts, HeightIntensityContext
from loopline_loops.submaps import Submap
from loopline_shared.arrays import Array
from loopline_shared.config.settings import LoopSettings


class NoRecogniser:
    """Matches no place, which leaves only the search by radius."""

    name = "none"
    revision = 0
    most_distance = 0.0

    def describe(self, submap: Submap) -> Array:
        return np.zeros((1, 1, 1), np.uint8)

    def key(self, image: Array) -> Array:
        return np.zeros(1, np.float32)

    def distance(self, old: Array, new: Array) -> float:
        return np.inf


def make_recogniser(settings: LoopSettings) -> Recogniser:
    if settings.descriptor == "group-pairs":
        from loopline_loops.recognition.group_pairs import GroupPairs

        return GroupPairs()
    if settings.descriptor == "lpd-net":
        from loopline_loops.recognition.lpd_net import LpdNet

        return LpdNet(settings.weights)
    if settings.descriptor == "none":
        return NoRecogniser()
    return HeightIntensityContext() if settings.descriptor == "hisc" else HeightAndIntensityContexts()
