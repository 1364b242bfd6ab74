"""Checks the simulator's ray casting against plain NumPy."""

import numpy as np
from scipy.spatial.transform import Rotation

from loopline.simulator.kernels.rays import cast
from loopline.simulator.world import World


def test_cast_equals_the_slab_method_in_numpy():
    rng, world = np.random.default_rng(0), World()
    for centre in rng.uniform(4, 15, (30, 3)) * rng.choice([-1, 1], (30, 3)):
        world.box(centre, rng.uniform(1, 4, 3), 0.5, rng.uniform(0, 3))
    boxes, fans, angles = world.at(0.0), Rotation.random(40, rng).as_matrix(), np.linspace(-1, 1, 25)
    rays = np.cos(angles)[:, None] * fans[:, None, 0] + np.sin(angles)[:, None] * fans[:, None, 1]
    axes, halves = boxes[:, 6:15].reshape(-1, 3, 3), boxes[:, 3:6]
    speeds, gaps = np.einsum("bij,frj->frbi", axes, rays), np.einsum("bij,bj->bi", axes, boxes[:, :3])
    ends = np.sort([(gaps - halves) / speeds, (gaps + halves) / speeds], axis=0)
    near, far = ends[0].max(axis=-1), ends[1].min(axis=-1)
    expected = np.where((near > 0) & (near <= far), near, np.inf).min(axis=-1)
    assert np.isfinite(expected).sum() > 20
    assert np.allclose(cast(boxes, np.zeros((40, 3)), rays, fans[:, 2].copy())[0], expected)
