"""Runs the compose files without a container engine."""

import os
import shlex
import shutil
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest
import yaml

from loopline.launch.embedded_store import server_program
from support.processes import Running
from support.site import get

ROOT = Path(__file__).parents[2]


def services_of(file, variables):
    """Returns the services as Compose itself resolves them."""
    if not shutil.which("docker-compose"):
        pytest.skip("docker-compose is not installed")
    command = ["docker-compose", "-f", ROOT / file, "config"]
    done = subprocess.run(command, env=os.environ | variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    services = yaml.safe_load(done.stdout)["services"]
    for service in services.values():
        service["environment"] = {key: text for key, text in service.get("environment", {}).items() if text is not None}
        service["command"] = shlex.split(words) if isinstance(words := service["command"], str) else words
        service["volumes"] = [each.split(":") for each in service.get("volumes", ())]  # source, target and mode
    return services


def outside(service, home):
    """Returns a service's command and environment, with each mounted path as it is here. Named volumes are `home`."""

    def moved(text):
        for source, target, _ in service["volumes"]:
            if text.startswith(target):
                return text.replace(target, source if source.startswith("/") else str(home), 1)
        return text

    return list(map(moved, service["command"])), {key: moved(text) for key, text in service["environment"].items()}


class Compose(ExitStack):
    """Starts each service of a compose file with its own command and environment, a host for each."""

    def __init__(self, network, folder, variables):
        super().__init__()
        self._network, self._folder, self._variables = network, folder, variables
        self.hosts = {}

    def up(self, file):
        services, own = services_of(file, self._variables), self._network.host()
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
            command = [*prefix, server_program(), *service["command"][1:]]
            process = subprocess.Popen(command, cwd=home, stdout=subprocess.DEVNULL)
            return self.callback(lambda: (process.kill(), process.wait()))
        command, variables = outside(service, home)
        variables["TMPDIR"] = str(home)
        running = self.enter_context(Running(*command, env=variables, prefix=prefix))
        check = [sys.executable, "-m", *service["healthcheck"]["test"][1:]]
        running.is_healthy = lambda: (
            subprocess.run(check, env=os.environ | variables, capture_output=True).returncode == 0
        )
        return running


def scans_at(host, **options):
    return len((get(host, 8080, "/v1/trajectory", **options) or {"poses": ()})["poses"])
