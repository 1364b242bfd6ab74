"""The bucket away, the managing of maps, and `up --dir` resumed: all through real services."""

import json
import shutil
from pathlib import Path

import httpx
import numpy as np
import pytest
from support.bucket import Bucket
from support.city import SCANS, City, drive, end_of, laps
from support.processes import Running, is_ready, wait_for
from support.processes import loopline as command
from support.records import keyframe
from support.site import Site
from support.slam import ate

import loopline
from loopline_shared.messages import Upload
from loopline_shared.transport.channel import Channel

LAP = laps(1, step=2.5)
V1 = Path(__file__).parents[1] / "fixtures/v1/map"
READ, WRITE = "r" * 16, "w" * 16


def send(uplink, keyframes, *, ends=True):
    robot = Channel("dealer", 10).dial(uplink, uplink=True)
    assert robot.send(Upload(batch=7, keyframes=keyframes, ends=[end_of(keyframes[-1])] * ends), 60)
    assert robot.receive(60).batch == 7
    robot.close()


def runs_of(client):
    return {run["run"]: run for each in client.maps() for run in each["runs"]}


def test_a_server_waits_for_its_bucket_and_follows_what_is_done_to_its_map(tmp_path):
    first = list(drive(LAP, City(columns=200), run="day0"))
    second = list(drive(LAP[:40], City(day=1, columns=200), run="day1", seed=1, began=1000))
    tokens = {"security.read_token": READ, "security.write_token": WRITE}
    with Bucket() as bucket, Site(tmp_path, **bucket.settings, **tokens) as site:
        site.start_server("maps", "loops", "graph", "gateway")
        url = f"http://127.0.0.1:{site.ports['http']}"
        # The first of these map servers does not exist.
        uplinks = f"ipc://{tmp_path}/nobody,{site.settings['network.uplink']}"
        client, records = loopline.Client(url, WRITE), site.store.map("default")
        http = httpx.Client(base_url=url, params={"token": READ}, timeout=60, trust_env=False)
        wait_for(lambda: is_ready(http))
        send(uplinks, first)
        site.finished()
        wait_for(lambda: records.labelled_to() == {"robot/day0": len(LAP)})
        points, poses = client.points(), client.trajectory()
        assert client.snapshot("good")["keyframes"] == len(LAP)
        client.restore("good")  # which leaves every cloud in the bucket alone

        site.store.redis.set(records.key("loading"), 1)  # as `serve` does with a large map
        assert http.get("/v1/status").is_success
        with pytest.raises(httpx.ReadTimeout):
            http.get("/v1/loops", timeout=0.5)
        site.store.redis.delete(records.key("loading"))

        bucket.go_away()
        send(uplinks, second)
        tile = http.get("/v1/map/tiles/0/0/0.png")
        assert (tile.status_code, "s3://" in tile.text) == (503, True)
        assert http.get("/v1/maps/default/archive").status_code == 503

        def failures(service):
            counters = {each["service"]: each["counters"] for each in client.status()["services"]}
            return counters.get(service, {}).get("storage_failures", 0)

        wait_for(lambda: failures("loops") > 10)
        # Each further delivery would bring a keyframe nearer to being set aside.
        assert {
            job["times_delivered"]
            for job in site.store.redis.xpending_range(records.key("work"), "detectors", "-", "+", 99)
        } == {1}
        assert records.search_count() < records.node_count()
        bucket.come_back()
        view = site.finished(runs=2)
        assert (list(view.frames()), records.set_aside()) == (["map"], {})
        assert len(view.log.runs["robot/day0"]) < len(LAP) and all(records.clouds(view.log.nodes.tolist()))
        assert runs_of(client)["robot/day1"]["verdict"] == "good"
        client.download(tmp_path / "both.tar")

        for method, route in (("DELETE", ""), ("POST", "/snapshots/other"), ("PUT", "/archive")):
            assert http.request(method, f"/v1/maps/default{route}").status_code == 403
        done = command("maps", "delete-run", "robot/day1", "--url", url, "--token", WRITE)
        assert (done.returncode, list(runs_of(client))) == (0, ["robot/day0"])
        assert ate(client.trajectory()[::SCANS, 1:4], LAP) < 0.1

        client.delete_map("default")
        assert (http.get("/v1/map").status_code, client.maps()[0]["deleted"]) == (404, True)
        client.restore("good")
        assert np.array_equal(client.points(), points) and np.array_equal(client.trajectory(), poses)
        send(uplinks, second, ends=False)  # the detector and the graph have followed too
        wait_for(lambda: records.solution().nodes == len(first + second))
        bucket.go_away()
        send(uplinks, second[-1:])
        wait_for(lambda: failures("graph"))
        bucket.come_back()
        assert np.array_equal(site.finished(runs=2).log.nodes, view.log.nodes)

        (tmp_path / "cut.tar").write_bytes((tmp_path / "both.tar").read_bytes()[:-5000])
        refusals = {
            (400, "cut short"): lambda: client.upload(tmp_path / "cut.tar", replace=True),
            (409, "a map 'default' already"): lambda: client.upload(tmp_path / "both.tar"),
            (409, "snapshot 'good' already"): lambda: client.snapshot("good"),
            (404, "it has: good"): lambda: client.restore("bad"),
            (404, "no run"): lambda: client.delete_run("robot/day9"),
        }
        for (status, cause), ask in refusals.items():
            with pytest.raises(loopline.GatewayError, match=cause) as refused:
                ask()
            assert refused.value.status == status
        assert http.put("/v1/maps/annex/archive", params={"token": WRITE, "check_size": 10**12}).status_code == 413
        annex = loopline.Client(url, WRITE, map="annex")
        annex.upload(tmp_path / "both.tar")
        assert annex.map()["keyframes"] == len(view.log) and len(annex.points())

        for name in ("annex", "default"):
            client.delete_map(name)
        client.delete_snapshot("good")
        wait_for(lambda: bucket.size() == 0, pause=0.5)


def test_up_resumes_after_a_crash_and_its_result_can_be_managed(tmp_path):
    result = shutil.copytree(V1, tmp_path / "map")
    scans = len(np.loadtxt(result / "trajectory.tum"))
    uplink = f"ipc://{tmp_path}/uplink"
    flags = "--dir", result, "--port", 0, "--no-loops", "--set", f"network.uplink={uplink}"
    late = [keyframe(index, stamp=(2 * 10**9 + index) * 10**9) for index in range(300)]

    def summary():
        return json.loads((result / "summary.json").read_text())

    with Running("up", *flags, "--set", "storage.hot_keyframes=0") as up:
        up.expect("Resumed")
        send(uplink, late, ends=False)
        wait_for(lambda: list(result.glob("store/packs/*.pack")))
        up.kill()
        wait_for(lambda: not up.family())
    assert command("maps", "snapshot", "crashed", "--dir", result).returncode == 0
    with Running("up", *flags) as up:
        up.expect("Resumed")
        assert up.stop() == 0
    assert (summary()["runs"], summary()["scans"]) == (2, scans + 300)
    assert sorted(path.name for path in (result / "store").iterdir()) == ["manifest.json", "packs"]

    assert command("maps", "delete-run", "robot/one", "--dir", result).returncode == 0
    assert np.allclose(*(np.loadtxt(each / "trajectory.tum") for each in (result, V1)), rtol=0, atol=0.05)
    assert not list(result.glob("map-separate-*"))
    assert "snapshot crashed" in command("maps", "list", "--dir", result).stdout

    with Running("up", *flags, "--force") as up:
        up.expect("Loopline is up")
        assert up.stop() == 0
    assert not (result / "store").exists()
