"""What an earlier version stored must open whole. Never write the fixtures again; add a folder for a new version."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from support.processes import Running
from support.site import Site

VERSIONS = sorted((Path(__file__).parents[1] / "fixtures").glob("v*"))


@pytest.mark.parametrize("version", VERSIONS, ids=lambda folder: folder.name)
def test_a_stored_map_opens_whole_and_the_graph_goes_on_from_it(version, tmp_path):
    result, stored = shutil.copytree(version / "map", tmp_path / "map"), np.loadtxt(version / "map/trajectory.tum")
    with Running("serve", result, "--port", 0) as server:
        http = server.http()
        served = np.array(http.get("/v1/trajectory?format=tum").text.split(), float).reshape(-1, 8)
        assert np.allclose(served, stored, rtol=0, atol=1e-3)
        kept = [loop["id"] for loop in http.get("/v1/loops").json()["loops"]]
        assert kept and set(kept) <= loop_ids(result)  # the others have lost a keyframe to pruning
        assert len(http.get("/v1/map/tiles/0/0/0.bin").content) > 16 * 3000
        assert http.delete(f"/v1/loops/{kept[0]}").is_success
        assert server.stop() == 0
    assert loop_ids(result) == loop_ids(version / "map") - {kept[0]}
    assert np.allclose(np.loadtxt(result / "trajectory.tum"), stored, rtol=0, atol=0.5)
    assert json.loads((result / "store/manifest.json").read_text())["format"] == 2


def loop_ids(result):
    return {row["id"] for row in csv.DictReader((result / "loops.csv").read_text().splitlines())}


@pytest.mark.parametrize(
    "version", [each for each in VERSIONS if (each / "spool").exists()], ids=lambda each: each.name
)
def test_a_stored_spool_is_delivered_whole(version, tmp_path):
    with Site(tmp_path) as site:
        shutil.copytree(version / "spool", tmp_path / "spool")
        site.start_server("maps", "loops", "graph")
        site.start("odometry")
        view = site.finished()
        assert len(view.log) == len(list((version / "spool").iterdir())) - 1  # the last record ends the run
        assert all(len(cloud.points) > 100 for cloud in site.read(lambda records: records.clouds(range(len(view.log)))))
