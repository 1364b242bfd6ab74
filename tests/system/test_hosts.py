"""A robot, a server and detectors on hosts of their own."""

import os
import shlex
import shutil
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
import yaml
from support import scenes
from support.processes import Running, wait_for
from support.site import Site, get

from loopline.launch.embedded_store import server_program

ROOT = Path(__file__).parents[2]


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


class Compose(ExitStack):
    """Starts each service of a compose file with its own command and environment, a host for each."""

    def __init__(self, network, folder, variables):
        super().__init__()
        self._network, self._folder, self._variables = network, folder, variables
        self.hosts = {}

    def services(self, file):
        if not shutil.which("docker-compose"):
            pytest.skip("docker-compose is not installed")
        done = subprocess.run(
            ["docker-compose", "-f", ROOT / file, "config"],
            env=os.environ | self._variables,
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stderr
        return yaml.safe_load(done.stdout)["services"]

    def up(self, file):
        services, own = self.services(file), self._network.host()
        hosts = {
            name: own if service.get("network_mode") == "host" else self._network.host()
            for name, service in services.items()
        }
        names = self._folder / f"{Path(file).stem}.hosts"
        names.write_text(
            "".join(
                f"{host.address} {name}\n"
                for name, host in ({"server": self.hosts.get("maps", own)} | self.hosts | hosts).items()
            )
        )
        self.hosts |= hosts
        return {name: self._start(name, service, hosts[name], names) for name, service in services.items()}

    def _start(self, name, service, host, names):
        prefix = [*host.prefix, "unshare", "-m", "sh", "-c", f'mount --bind {names} /etc/hosts && exec "$@"', "sh"]
        home = self._folder / host.name / name
        home.mkdir(parents=True)
        if name == "redis":
            words = service["command"] if isinstance(service["command"], list) else shlex.split(service["command"])
            process = subprocess.Popen([*prefix, server_program(), *words[1:]], cwd=home, stdout=subprocess.DEVNULL)
            return self.callback(lambda: (process.kill(), process.wait()))
        variables = {"TMPDIR": str(home)}
        for key, value in service["environment"].items():
            for volume in service.get("volumes", ()):
                source, target = (
                    volume.split(":")[:2] if isinstance(volume, str) else (volume["source"], volume["target"])
                )
                value = (
                    value.replace(target, source if source.startswith("/") else str(home), 1)
                    if value.startswith(target)
                    else value
                )
            variables[key] = value
        running = self.enter_context(Running(*service["command"], env=variables, prefix=prefix))
        check = [sys.executable, "-m", *service["healthcheck"]["test"][1:]]
        running.is_healthy = lambda: (
            subprocess.run(check, env=os.environ | variables, capture_output=True).returncode == 0
        )
        return running


def scans_at(host, **options):
    return len((get(host, 8080, "/v1/trajectory", **options) or {"poses": ()})["poses"])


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
