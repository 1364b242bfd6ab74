import json

import numpy as np
import pytest
from support.processes import loopline
from support.slam import ate


@pytest.mark.parametrize("preset", ["iekf-hisc", "feature-groups", "hybrid-primitives", "intensity", "degraded-scenes"])
def test_each_preset_maps_the_lap_through_the_services(lap_bag, tmp_path, preset):
    done = loopline("run", lap_bag, "-o", tmp_path, "--preset", preset)
    assert done.returncode == 0, done.stderr
    ours, truth = (np.loadtxt(file)[:, 1:4] for file in (tmp_path / "trajectory.tum", lap_bag.with_name("truth.tum")))
    assert ate(ours, truth) < 0.15
    assert json.loads((tmp_path / "summary.json").read_text())["loops"] > 0
