"""Kills, partitions and a bad link, each against a calm run of the campus course. Needs root for the test hosts."""

import argparse
import json
import os
import random
import signal
import time
from pathlib import Path

import numpy as np
from harness import course, recording, run, score, scratch, table
from support.hosts import Network
from support.processes import Running, wait_for
from support.site import Site, get

from loopline_shared.store.map_view import MapView


def compare(view: MapView, calm: Path) -> dict[str, object]:
    poses, theirs = view.trajectory(list(view.log.runs)).poses, np.loadtxt(calm / "trajectory.tum")
    indices, count = (
        [keyframe.index for keyframe in view.log.keyframes],
        json.loads((calm / "summary.json").read_text())["keyframes"],
    )
    lost, doubled = len(set(range(count)) - set(indices)), len(indices) - len(set(indices))
    return {
        "lost": lost,
        "doubled": doubled,
        "farthest from the calm run, m": np.abs(poses[:, :3, 3] - theirs[:, 1:4]).max(),
    }


def killed_run(folder: Path, calm: Path) -> dict[str, object]:
    with scratch() as result, Running("run", recording(folder), "-o", result, "--set", "input.speed=8") as running:
        running.http()
        for name in ("maps", "loops", "graph", "store"):
            time.sleep(3)
            os.kill(running.child(name), signal.SIGKILL)
        status = running.wait()
        ours, theirs = (np.loadtxt(each / "trajectory.tum") for each in (result, calm))
        counts = [json.loads((each / "summary.json").read_text())["keyframes"] for each in (result, calm)]
        note = f"exit {status}; ATE {score(folder, result)['ate_m']} m, calm {score(folder, calm)['ate_m']} m"
    change = {"lost": max(counts[1] - counts[0], 0), "doubled": max(counts[0] - counts[1], 0)}
    return change | {"farthest from the calm run, m": np.abs(ours - theirs).max(), "note": note}


def random_kills(folder: Path, calm: Path) -> dict[str, object]:
    rng = random.Random(0)
    with scratch() as work, Site(work, **{"input.path": recording(folder), "input.speed": 1.5}) as site:
        processes = site.start_server()
        site.start("odometry").ready()
        site.start("ingest")
        for _ in range(100):
            time.sleep(rng.uniform(0.2, 1.4))
            processes[name := rng.choice(sorted(processes))].kill()
            processes[name].wait()
            processes[name] = site.start_store() if name == "store" else site.start(name)
        return compare(site.finished(), calm)


def bad_link(folder: Path, calm: Path, partition: bool) -> dict[str, object]:
    settings = {"input.path": recording(folder), "input.speed": 1, "security.allow_open": True}
    with scratch() as work, Network() as network, Site(work, network.host(), **settings) as site:
        hosts = site.server, (robot := network.host(delay=0 if partition else 0.2))
        site.start_server()
        site.start("gateway", robot, **{"network.on_robot": True})
        site.start("odometry", robot).ready()
        ingest, ages = site.start("ingest", robot), []
        wait_for(lambda: get(robot, site.ports["http"], "/v1/pose"))
        for percent, seconds in ((0, 20), (100, 60), (0, 999)) if partition else ((10, 999),):
            for host in hosts:
                host.lose(percent)
            until = time.monotonic() + seconds
            while time.monotonic() < until and ingest.process.poll() is None:
                ages.append(get(robot, site.ports["http"], "/v1/pose")["age"])
                time.sleep(0.5)
        ended = time.monotonic()
        view = site.finished(seconds=3000)
    note = f"the robot's pose was at most {max(ages):.2f} s old; "
    note += f"the map was final {time.monotonic() - ended:.0f} s after the drive"
    return compare(view, calm) | {"note": note}


if __name__ == "__main__":
    trials = {
        "run": ("`run` with maps, loops, graph and the store each killed", killed_run),
        "kills": ("100 random kills of those four", random_kills),
        "partition": ("a 60 s partition", lambda *given: bad_link(*given, partition=True)),
        "loss": ("10 % loss and 200 ms delay, each way", lambda *given: bad_link(*given, partition=False)),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=trials, default=list(trials))
    asked = parser.parse_args().only
    with course("campus") as campus, scratch() as calm_result:
        run(recording(campus), calm_result)
        for title, trial in map(trials.__getitem__, asked):
            table("Keyframes after trouble", [{"trouble": title} | trial(campus, calm_result)])
