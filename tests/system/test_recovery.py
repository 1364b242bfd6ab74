import json
import os
import shutil
import signal
from dataclasses import replace

import numpy as np
import pytest
from support import scenes
from support.processes import Running, loopline, wait_for
from support.records import keyframe
from support.site import Here, Site, get

from loopline_shared.messages import EndOfInput, LivePose, Rig, Upload
from loopline_shared.store.redis import Store, WorkQueue, work
from loopline_shared.transport.channel import Channel


def keyframes_so_far(http):
    response = http.get("/v1/status")
    return sum(each["keyframes"] for each in response.json()["maps"]) if response.is_success else 0


def test_a_run_survives_the_death_of_each_server_process(lap_bag, lap_result, tmp_path):
    with Running("run", lap_bag, "-o", tmp_path, "--set", "input.speed=1") as run:
        http = run.http()
        for count, name in enumerate(("maps", "loops", "graph", "store"), 1):
            wait_for(lambda count=count: keyframes_so_far(http) >= 9 * count)
            os.kill(run.child(name), signal.SIGKILL)
        assert run.wait() == 0
        assert run.output.count("was killed by SIGKILL; starting it again") == 4
    assert (tmp_path / "odometry.tum").read_text() == (lap_result / "odometry.tum").read_text()
    assert np.allclose(*(np.loadtxt(each / "trajectory.tum") for each in (tmp_path, lap_result)), rtol=0, atol=2e-3)


def test_restarted_odometry_begins_a_new_run(lap_bag, tmp_path):
    with Running("run", lap_bag, "-o", tmp_path, "--set", "input.speed=2") as run:
        http = run.http()
        wait_for(lambda: keyframes_so_far(http) > 10)
        os.kill(run.child("odometry"), signal.SIGKILL)
        assert run.wait() == 0
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["runs"] == 2
    assert any("odometry was restarted" in warning for warning in summary["warnings"])


def test_a_crash_loop_ends_clearly():
    with Running("up", "--port", 0) as up:
        up.http()
        for deaths in range(9):
            wait_for(lambda deaths=deaths: up.output.count("starting it again") == deaths)
            os.kill(up.child("graph"), signal.SIGKILL)
        assert up.wait() == 1
        assert "giving up after 8 restarts" in up.output
        assert up.family() == {}


def test_a_robot_may_start_first_and_its_spool_outlives_it(lap_bag, tmp_path):
    with Site(tmp_path) as site:
        odometry = site.start("odometry")
        assert site.start("ingest", **{"input.path": lap_bag}).wait() == 0
        wait_for(lambda: any(b"EndOfRun" in path.read_bytes()[:200] for path in (tmp_path / "spool").iterdir()))
        odometry.kill()
        site.start_server()
        odometry = site.start("odometry")
        view = site.finished()
        assert len(view.trajectory(list(view.log.runs)).stamps) == scenes.lap().scan_count()
        wait_for(lambda: not list((tmp_path / "spool").glob("*.record")))
        assert odometry.stop(signal.SIGTERM) == 0


@pytest.mark.parametrize("live", [True, False])
def test_a_full_spool_sheds_the_clouds_of_live_input_and_holds_a_recording_back(tmp_path, live):
    drive = scenes.street(columns=300)
    with Site(tmp_path, **{"spool.megabytes": 0.1}) as site:
        site.start("odometry").ready()
        sensors = Channel("push", 1000).dial(site.settings["network.sensors"])
        poses = Channel("sub", 1000).dial(site.settings["network.poses"])
        assert sensors.send(Rig(imu_from_lidar=drive.imu_from_lidar, live=live), 30)
        between_scans = 0
        for count, message in enumerate(drive.messages(5.0)):
            assert sensors.send(message, 30)
            while count >= 19 and count % 2 and getattr(pose := poses.receive(60), "stamp", 0) != message.stamp:
                between_scans += isinstance(pose, LivePose)
        sensors.send(EndOfInput(), 30)
        site.start_server()
        view = site.finished()
        shed = [cloud is None for cloud in view.source.clouds(range(len(view.log)))]
        assert len(view.trajectory(list(view.log.runs)).stamps) == 50
        assert (shed[0], any(shed)) == (False, live)
        assert between_scans
        sensors.close()
        poses.close()


def test_a_robot_that_drives_through_two_restores_loses_nothing(lap_bag, tmp_path):
    with Site(tmp_path) as site:
        server = site.start_server("maps", "loops", "graph", "gateway")
        store, journal = server.pop("store"), tmp_path / "store/appendonlydir"
        url = f"http://127.0.0.1:{site.ports['http']}"
        for service in (*server.values(), odometry := site.start("odometry")):
            service.ready()
        site.start("ingest", **{"input.path": lap_bag, "input.speed": 1})

        def solve_more():
            goal = wait_for(lambda: site.read(lambda records: records.node_count())) + 4
            wait_for(lambda: getattr(site.read(lambda records: records.solution()), "nodes", 0) >= goal)

        solve_more()
        shutil.copytree(journal, tmp_path / "copy")
        assert loopline("backup", "-o", tmp_path / "site.tar", "--url", url).returncode == 0
        solve_more()
        assert loopline("restore", tmp_path / "site.tar", "--force", "--url", url).returncode == 0
        count = len(site.finished().log)
        store.kill()
        store.wait()
        shutil.rmtree(journal)
        (tmp_path / "copy").rename(journal)
        site.start_store()
        view = site.finished()
        assert view.log.column("index").tolist() == list(range(count)) and all(view.source.clouds(range(count)))
        assert len(view.trajectory(list(view.log.runs)).stamps) == scenes.lap().scan_count()
        assert "accepted" in {state.status for state in view.loops()}
        assert odometry.output.count("records again") == 2
        for service in server.values():
            wait_for(lambda service=service: service.output.count("rewound or replaced") == 2)
        assert get(Here, site.ports["http"], "/v1/status")["store"]["reloads"] == 2


def test_a_keyframe_that_kills_every_detector_is_set_aside(tmp_path, monkeypatch):
    with Site(tmp_path) as site:
        site.start_server("maps", "gateway")
        wait_for(lambda: get(Here, site.ports["http"], "/readyz"))
        site.store.write([Upload(batch=0, keyframes=[keyframe(0)], ends=[])])
        monkeypatch.setattr(work, "WORK_QUEUE", replace(work.WORK_QUEUE, abandoned_ms=0))
        for attempt in range(4):
            assert not WorkQueue(Store(site.url), f"doomed{attempt}").take(1)[0].is_poison
        site.store.redis.xclaim("loopline:map:default:work", "detectors", "doomed", 0, ["0-1"], idle=10**6, justid=True)
        site.store.write([Upload(batch=0, keyframes=[keyframe(1)], ends=[])])
        site.start("loops").expect("keyframe 0 of map default is set aside")
        wait_for(lambda: site.read(lambda records: records.search_count()) == 2)
        assert list(get(Here, site.ports["http"], "/v1/status")["maps"][0]["set_aside"]) == ["0"]


def test_the_map_server_outlives_bad_frames_and_bad_keyframes(tmp_path):
    with Site(tmp_path) as site:
        site.start_server("maps", "gateway")
        robot = Channel("dealer", 10).dial(site.settings["network.uplink"])
        robot.socket.send_multipart([b"\x91" * 500 + b"\x00"])
        robot.socket.send_multipart([b""])
        sound = [keyframe(0), keyframe(0, robot="other", scan_stamps=[10**18])]  # their clocks are decades apart
        assert robot.send(Upload(batch=7, keyframes=[*sound, keyframe(1, np.zeros((4, 4)))], ends=[]), 60)
        assert robot.receive(60).batch == 7
        assert site.read(lambda records: records.node_count()) == 2

        def malformed():
            status = get(Here, site.ports["http"], "/v1/status") or {"services": []}
            return sum(each["counters"].get("malformed_frames", 0) for each in status["services"])

        wait_for(lambda: malformed() == 3)
        assert get(Here, site.ports["http"], "/v1/trajectory?robot=other")["poses"][0]["stamp"] == 1e9
        robot.close()
