"""What an earlier version stored must open whole. Never write the fixtures again; add a folder for a new version."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from support.processes import Running
from support.site import Site

VERSIONS = sorted((Path(__file__).parents[1] / "fixtures").glob("v*"))


@pytest.mark.parametrize("version", VERSIONS, ids=lambda folder: folder.name)
def test_a_stored_map_opens_whole(version, tmp_path):
    with Running("serve", shutil.copytree(version / "map", tmp_path / "map"), "--port", 0) as server:
        http = server.http()
        served = np.array(http.get("/v1/trajectory?format=tum").text.split(), float).reshape(-1, 8)
        assert np.allclose(served, np.loadtxt(version / "map/trajectory.tum"), rtol=0, atol=1e-3)
        assert (
            len(http.get("/v1/loops").json()["loops"]) == len((version / "map/loops.csv").read_text().split()) - 1 > 0
        )
        assert len(http.get("/v1/map/tiles/0/0/0.bin").content) > 16 * 3000


@pytest.mark.parametrize("version", VERSIONS, ids=lambda folder: folder.name)
def test_a_stored_spool_is_delivered_whole(version, tmp_path):
    with Site(tmp_path) as site:
        shutil.copytree(version / "spool", tmp_path / "spool")
        site.start_server("maps", "loops", "graph")
        site.start("odometry")
        view = site.finished()
        assert len(view.log) == len(list((version / "spool").iterdir())) - 1  # the last record ends the run
        assert all(len(cloud.points) > 100 for cloud in site.read(lambda records: records.clouds(range(len(view.log)))))
