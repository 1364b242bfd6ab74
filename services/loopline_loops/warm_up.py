"""Compiles or loads every kernel of loop detection before the first real keyframe."""

import numpy as np

from loopline_loops.alignment.choice import initial_poses
from loopline_loops.alignment.coarse import align_coarsely
from loopline_loops.alignment.correspondences import Correspondences
from loopline_loops.alignment.fine import align_by_intensity, align_finely
from loopline_loops.alignment.pdsm import match_by_votes, match_by_walls
from loopline_loops.kernels.clouds import place_points
from loopline_loops.recognition.choice import make_recogniser
from loopline_loops.submaps import Submap
from loopline_loops.verification import measure_quality
from loopline_shared.config.settings import LoopSettings
from loopline_shared.kernels.jit import compiling


def warm_up(settings: LoopSettings | None = None) -> None:
    """Runs each step on a synthetic corridor with random intensities, which reaches every kernel."""
    settings = settings or LoopSettings()
    rng = np.random.default_rng(0)
    points = rng.uniform(-2, 2, (1500, 3))
    points[:, 1:] /= np.abs(points[:, 1:]).max(axis=1, keepdims=True)
    corridor = Submap.of_cloud(points, rng.random(len(points), np.float32))
    pairs = Correspondences(points, points)
    with compiling():
        place_points(corridor.points, np.eye(4, dtype=np.float32), corridor.points.copy(), corridor.ranges.copy())
        recogniser = make_recogniser(settings)
        image = recogniser.describe(corridor)[0]
        recogniser.distance(image, image)
        initial_poses(settings.aligner, corridor, corridor, np.eye(4), by_radius=True)
        align_coarsely(corridor, corridor)
        match_by_walls(pairs, np.eye(3)[:1], np.eye(3)[:1], 0.1)
        match_by_votes(pairs, 0.1)
        degenerate = align_finely(corridor, corridor, np.eye(4))._replace(degenerate_directions=[np.eye(3)[0]])
        measure_quality(corridor, corridor, align_by_intensity(corridor, corridor, degenerate))
