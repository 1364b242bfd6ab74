"""A robot, a server and detectors on hosts of their own."""

import numpy as np
from support import scenes
from support.compose import Compose, scans_at
from support.processes import wait_for
from support.site import Site, get


def test_a_partition_stalls_nothing_and_loses_nothing(network, keys, lap_bag, lap_result, tmp_path):
    server, robot, *detector_hosts = (network.host() for _ in range(4))
    on_robot = {"security.keys": keys / "robots/robot", "input.path": lap_bag, "input.speed": 1}
    with Site(tmp_path, server, **{"security.keys": keys / "server"}) as site:
        site.start_server("maps", "graph")
        detectors = [site.start("loops", host, **{"security.keys": "null"}).ready() for host in detector_hosts]
        site.start("gateway", robot, **on_robot, **{"network.on_robot": True})
        site.start("odometry", robot, **on_robot).ready()
        ingest = site.start("ingest", robot, **on_robot)

        def pose():
            return get(robot, site.ports["http"], "/v1/pose") or {}

        before = wait_for(lambda: (now := pose()).get("frame") == "map" and now)
        server.lose(100)
        robot.lose(100)
        later = wait_for(lambda: (now := pose())["stamp"] > before["stamp"] + 4 and now)
        assert (later["frame"], later["correction_age"] > 2) == ("map", True)
        assert list((tmp_path / "spool").iterdir())
        robot.lose(0)
        server.lose(0)
        detectors[0].kill()
        assert ingest.wait() == 0
        view = site.finished()
        poses = view.trajectory(list(view.log.runs)).poses
        calm = [line.split(",")[11] for line in (lap_result / "loops.csv").read_text().splitlines()[1:]]
        assert site.loop_ids() == calm
    assert np.allclose(poses[:, :3, 3], np.loadtxt(lap_result / "trajectory.tum")[:, 1:4], atol=2e-3)


def test_the_compose_file_for_one_host(network, lap_bag, tmp_path):
    with Compose(network, tmp_path, {"DATA": str(lap_bag.parent), "INPUT": lap_bag.name}) as compose:
        services = compose.up("docker-compose.yml")
        wait_for(lambda: scans_at(compose.hosts["gateway"]) == scenes.lap().scan_count(), pause=0.5)
        assert get(compose.hosts["gateway"], 8080, "/v1/map")["keyframes"] > 50
        assert all(services[name].is_healthy() for name in ("odometry", "maps", "loops", "graph", "gateway"))
        assert services["ingest"].wait() == 0
        assert not services["ingest"].is_healthy()


def test_the_compose_files_for_a_server_a_robot_and_detectors(network, keys, lap_bag, tmp_path):
    variables = {
        "REDIS_PASSWORD": "0123456789abcdef",
        "KEYS": str(keys / "server"),
        "ROBOT": "robot",
        "SERVER": "redis",
    }
    variables |= {"DATA": str(lap_bag.parent), "INPUT": f"/data/{lap_bag.name}"}
    token = {"params": {"token": (keys / "server/read.token").read_text().strip()}}
    with Compose(network, tmp_path, variables) as compose:
        compose.up("deploy/compose.server.yml")["loops"].kill()
        gateway = compose.hosts["gateway"]
        compose.up("deploy/compose.detectors.yml")
        variables |= {"KEYS": str(keys / "robots/robot"), "SERVER": "server"}
        compose.up("deploy/compose.edge.yml")
        wait_for(lambda: (get(gateway, 8080, "/v1/loops", **token) or {}).get("loops"), pause=0.5)
        assert get(gateway, 8080, "/v1/map", **token)
        assert get(gateway, 8080, "/v1/map") is None
        assert get(compose.hosts["gateway"], 8080, "/v1/pose")["frame"] == "map"
