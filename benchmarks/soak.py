"""A robot and a server for half an hour, through a restore, a revoked key and a partition. Needs root for the hosts.

The robot's sensors are simulated, and sent live and in real time. The exit status is 1 if a keyframe is lost, or if an
event takes more than 10 s to show in a status. A restore's seconds count from the end of its command.
"""

import argparse
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import redirect_stdout
from io import StringIO
from pathlib import Path
from typing import Any

import numpy as np
from harness import scratch, table
from support.hosts import Host, Network
from support.processes import COMMAND, wait_for
from support.site import Site, get

from loopline import Sender
from loopline.commands.keys import make_robot_keys, make_server_keys, revoke
from loopline.simulator.drive import EPOCH, Drive
from loopline.simulator.drives import along, streets
from loopline_shared.messages import Imu

ROBOT = "r1"
BLOCK = [(0, 0), (70, 0), (70, 45), (0, 45)]  # metres
SPEED = 2.0  # m/s, which makes more than a keyframe a second
USUAL_SPOOL = 2  # records that may be on their way over a sound link
LONGEST_DELAY = 10.0  # seconds from an event to the status that shows it
PATIENCE = 60.0  # seconds, after which an event counts as never shown
# As shares of the whole time: when each event comes, and how long an outage lasts.
BACKUP, RESTORE, REVOCATION, PARTITION, OUTAGE = 0.12, 0.25, 0.42, 0.7, 0.1

Status = dict[str, Any]
Shown = Callable[[Status], bool]


class Sensors(threading.Thread):
    """Drives round the block until it is told to stop."""

    def __init__(self, robot: Host, endpoint: str, keys: Path, seconds: float) -> None:
        super().__init__(daemon=True)
        laps = int(seconds * SPEED / 230) + 2
        self._drive = Drive(streets([*BLOCK, BLOCK[0]], 1), along(BLOCK * laps, SPEED), 1, beams=16, columns=240)
        self._sender = robot.call(lambda: Sender(endpoint, self._drive.imu_from_lidar, keys=str(keys)))
        self._drive.sweep(0)  # compiles
        self.stopping = threading.Event()

    def run(self) -> None:
        began = time.monotonic()
        with self._sender as sender:
            for each in self._drive.messages():
                if isinstance(each, Imu):
                    sender.send_imu(each.stamps / 1e9, each.acceleration, each.angular_velocity)
                    continue
                self.stopping.wait(began + (each.stamp - EPOCH) / 1e9 - time.monotonic())
                sender.send_scan(each.stamp / 1e9, each.points, each.offsets, each.intensity)
                if self.stopping.is_set():
                    return


class Soak:
    """Runs the events, and prints a row for each as it is over."""

    def __init__(self, site: Site, robot: Host, keys: Path, seconds: float) -> None:
        self._site, self._robot, self._keys, self._seconds = site, robot, keys, seconds
        self._token = (keys / "server/write.token").read_text().strip()
        self._began = time.monotonic()
        self.has_passed = True

    def on_server(self) -> Status | None:
        return get(self._site.server, self._site.ports["http"], "/v1/status", params={"token": self._token})

    def on_robot(self) -> Status | None:
        return get(self._robot, self._site.ports["edge"], "/v1/status")

    def run(self) -> None:
        self._began = time.monotonic()
        print("| minute | event | shown on the robot, s | on the server, s | made | in the spool | stored |")
        print("|" + " --- |" * 7)
        backup = self._site.folder / "backup.tar"
        self._wait_until(BACKUP)
        self._ask_gateway("backup", "-o", backup)
        self._watch("backup")

        self._wait_until(RESTORE)
        reloads = wait_for(self.on_server)["store"]["reloads"]
        self._ask_gateway("restore", backup, "--force")
        self._watch("restore", server=lambda status: status["store"]["reloads"] > reloads)

        self._wait_until(REVOCATION)
        allowed = self._keys / f"server/allowed/{ROBOT}.pub"
        public_key = allowed.read_text()
        revoke(self._keys, ROBOT)  # `loopline keys remove`, whose exit would hide part of the delay
        self._watch("key revoked", link_is("refused"), link_is("refused"))
        self._wait_until(REVOCATION + OUTAGE)
        allowed.write_text(public_key)
        self._watch("key allowed again", link_is("connected"), link_is("connected"))
        self._watch("backlog sent", has_no_backlog, has_no_backlog)

        self._wait_until(PARTITION)
        self._lose(100)
        self._watch("partition", link_is("silent"), link_is("silent"))
        self._wait_until(PARTITION + OUTAGE)
        self._lose(0)
        self._watch("partition healed", link_is("connected"), link_is("connected"))
        self._watch("backlog sent", has_no_backlog, has_no_backlog)
        self._wait_until(1.0)
        self._watch("end", link_is("connected"), link_is("connected"))

    def _wait_until(self, share: float) -> None:
        time.sleep(max(self._began + share * self._seconds - time.monotonic(), 0))

    def _lose(self, percent: int) -> None:
        for host in (self._robot, self._site.server):
            host.lose(percent)

    def _ask_gateway(self, *words: object) -> None:
        gateway = ["--url", f"http://127.0.0.1:{self._site.ports['http']}", f"--token={self._token}"]
        command = [*self._site.server.prefix, *COMMAND, *map(str, words), *gateway]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)

    def _watch(self, event: str, robot: Shown | None = None, server: Shown | None = None) -> None:
        began, sides = time.monotonic(), ((self.on_robot, robot), (self.on_server, server))
        delays = {side: np.inf for side, (_, shown) in enumerate(sides) if shown}
        while np.inf in delays.values() and time.monotonic() - began < PATIENCE:
            for side, (ask, shown) in enumerate(sides):
                if shown and delays[side] == np.inf and (status := ask()) and shown(status):
                    delays[side] = time.monotonic() - began
            time.sleep(0.25)
        self.has_passed &= all(delay <= LONGEST_DELAY for delay in delays.values())
        own, maps = wait_for(self.on_robot)["robots"][0], wait_for(self.on_server)["maps"]
        cells = [f"{(began - self._began) / 60:.1f}", event]
        cells += [f"{delays[side]:.1f}" if side in delays else "" for side in (0, 1)]
        cells += [round(own["odometry"]["keyframes"]), own["spool_records"], sum(each["keyframes"] for each in maps)]
        print(f"| {' | '.join(map(str, cells))} |", flush=True)


def link_is(state: str) -> Shown:
    return lambda status: [each["link"] for each in status["robots"]] == [state]


def has_no_backlog(status: Status) -> bool:
    return [each["spool_records"] <= USUAL_SPOOL for each in status["robots"]] == [True]


def account(soak: Soak, site: Site) -> dict[str, int]:
    """Waits for the input's end to reach the map, and compares that with what the robot made."""

    def has_caught_up() -> bool:
        ends = site.read(lambda records: records.ended_runs()) or {}
        return any(end.input_ended for end in ends.values()) and bool(site.finished(len(ends), 600))

    wait_for(has_caught_up, 600, pause=1.0)
    time.sleep(2)  # for the robot's next heartbeats
    view = site.finished(len(ends := site.read(lambda records: records.ended_runs())))
    made, stored = wait_for(soak.on_robot)["robots"][0]["odometry"], wait_for(soak.on_server)["maps"][0]
    posed = len(np.unique(view.trajectory(list(view.log.records)).stamps))
    return {
        "runs": len(ends),
        "keyframes made": round(made["keyframes"]),
        "stored": stored["keyframes"],
        "searched": stored["searched"],
        "optimised": stored["optimised"],
        "kept after pruning": stored["kept"],
        "sent again": round(made["resent_records"]),
        "clouds shed": round(made["shed_clouds"]),
        "scans dropped": round(made["dropped_scans"]),
        "scans tracked": sum(end.scans for end in ends.values()),
        "in the trajectory": posed,
    }


def main(seconds: float) -> bool:
    with scratch() as work, Network() as network:
        keys, robot = work / "keys", network.host()
        with redirect_stdout(StringIO()):
            make_server_keys(keys)
            make_robot_keys(keys, ROBOT)
        own_keys = (keys / "robots" / ROBOT).rename(work / "robot-keys")
        on_server = {"security.keys": keys / "server", "storage.url": work / "clouds"}
        with Site(work, network.host(), **on_server) as site:
            site.start_store()
            on_robot = {"robot": ROBOT, "security.keys": own_keys, "network.on_robot": True}
            services = [site.start(name) for name in ("maps", "loops", "graph", "gateway")]
            services.append(site.start("gateway", robot, **on_robot, **{"network.http_port": site.ports["edge"]}))
            services.append(odometry := site.start("odometry", robot, **on_robot))
            for service in services:
                service.ready()
            soak = Soak(site, robot, keys, seconds)
            sensors = Sensors(robot, site.settings["network.sensors"], own_keys, seconds + 6 * PATIENCE)
            sensors.start()
            soak.run()
            sensors.stopping.set()
            sensors.join()
            table("At the end", [counts := account(soak, site)])
            print("\nThe robot's log", odometry.output, sep="\n", end="")
            is_alive = all(service.process.poll() is None for service in services)
    is_whole = len({counts[name] for name in ("keyframes made", "stored", "searched", "optimised")}) == 1
    is_whole &= counts["scans tracked"] == counts["in the trajectory"] and not counts["clouds shed"]
    print(f"\nNothing lost: {is_whole}. Each event shown within {LONGEST_DELAY:g} s: {soak.has_passed}.")
    print(f"Every service still running: {is_alive}.")
    return is_whole and soak.has_passed and is_alive


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=30.0, help="2 at least, so that each outage has time to show")
    minutes = parser.parse_args().minutes
    if not minutes >= 2:
        parser.error("--minutes must be 2 at least")
    sys.exit(0 if main(minutes * 60) else 1)
