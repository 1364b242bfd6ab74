import json

import numpy as np
import pytest
from support import scenes
from support.processes import loopline
from support.slam import ate

from loopline.simulator.bag import write_drive
from loopline_shared.config.layers import PRESETS


@pytest.mark.parametrize("preset", ["iekf-hisc", "feature-groups", "hybrid-primitives", "intensity", "degraded-scenes"])
def test_each_preset_maps_the_lap_through_the_services(lap_bag, tmp_path, preset):
    done = loopline("run", lap_bag, "-o", tmp_path, "--preset", preset)
    assert done.returncode == 0, done.stderr
    ours, truth = (np.loadtxt(file)[:, 1:4] for file in (tmp_path / "trajectory.tum", lap_bag.with_name("truth.tum")))
    assert ate(ours, truth) < 0.15
    assert json.loads((tmp_path / "summary.json").read_text())["loops"] > 0


def test_the_help_names_every_preset():
    text = loopline("run", "--help").stdout
    assert all(file.stem in text for file in PRESETS.glob("*.yaml") if file.stem != "default")


def test_a_map_without_descriptors_is_localized_in_all_the_same(tmp_path):
    write_drive(scenes.lap(), tmp_path, 4.0)
    run, site = ("run", tmp_path / "recording.bag"), tmp_path / "site"
    assert loopline(*run, "-o", site, "--preset", "degraded-scenes").returncode == 0
    localize = (*run, "--map", site, "--localize", "-o", tmp_path / "poses")
    assert loopline(*localize).returncode == 0
    ours, theirs = (np.loadtxt(each / "trajectory.tum")[-1, 1:4] for each in (tmp_path / "poses", site))
    assert np.allclose(ours, theirs, atol=0.1)
