"""Compiles or loads every kernel of loop detection before the first real keyframe."""

import numpy as np

from loopline_loops.alignment.choice import propose
from loopline_loops.alignment.coarse import align_coarsely
from loopline_loops.alignment.correspondences import Pairs
from loopline_loops.alignment.fine import align_finely, slide_by_intensity
from loopline_loops.alignment.pdsm import match_by_votes, match_by_walls
from loopline_loops.recognition.choice import make_recogniser
from loopline_loops.submaps import Submap
from loopline_loops.verification import measure
from loopline_shared.config.settings import LoopSettings
from loopline_shared.kernels.jit import compiling


def warm_up(settings: LoopSettings | None = None) -> None:
    """A painted passage takes every path."""
    rng = np.random.default_rng(0)
    points = rng.uniform(-2, 2, (1500, 3))
    points[:, 1:] /= np.abs(points[:, 1:]).max(axis=1, keepdims=True)
    passage, pairs = Submap.of_cloud(points, rng.random(len(points), np.float32)), Pairs(points, points)
    with compiling():
        recogniser = make_recogniser(settings := settings or LoopSettings())
        recogniser.distance(*[recogniser.describe(passage)[0]] * 2)
        propose(settings.aligner, passage, passage, np.eye(4), True)
        align_coarsely(passage, passage)
        match_by_walls(pairs, np.eye(3)[:1], np.eye(3)[:1], 0.1)
        match_by_votes(pairs, 0.1)
        alignment = align_finely(passage, passage, np.eye(4))
        measure(
            passage,
            passage,
            slide_by_intensity(passage, passage, alignment._replace(degenerate_directions=[np.eye(3)[0]])),
        )
