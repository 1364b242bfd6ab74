"""A store's size over days, a large map, the bucket away for a minute, and the first release's robot and journal."""

import os
import shutil
import subprocess
import time
from pathlib import Path

import httpx
import numpy as np
from harness import ROOT, WORK, course, recording, run, run_parts, scratch, table
from support import scenes
from support.bucket import Bucket
from support.city import City, drive, end_of, laps
from support.filled import fill
from support.processes import Running, wait_for
from support.site import Site
from support.slam import ate

from loopline.simulator.bag import write_drive
from loopline_shared.messages import Upload
from loopline_shared.store.map_view import MapView
from loopline_shared.store.redis.images.snapshots import make_snapshot, restore_snapshot
from loopline_shared.transport.channel import Channel

RELEASE = "15b8ff9"


def megabytes(folder: Path) -> float:
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file()) / 1e6


def peak_megabytes(pid: int) -> int:
    return int(Path(f"/proc/{pid}/status").read_text().partition("VmHWM:")[2].split()[0]) * 1024 // 10**6


def days() -> None:
    rows = []
    with scratch() as folder:
        for day in range(4):
            with course("campus", 1, *(("--day", day) if day else ())) as campus:
                summary = run(recording(campus), folder / str(day), *(("--map", folder / str(day - 1)) if day else ()))
            size = megabytes(folder / f"{day}/store")
            first = megabytes(folder / "0/store")
            rows.append({"day": day, "keyframes": summary["map_keyframes"], "MB": size, "times day 0": size / first})
    table("store/ of campus, each day with --map on the last", rows)


def large() -> None:
    """The records have the sizes of real ones, but are made up."""
    with scratch() as folder:
        with Site(folder / "site", **{"storage.url": str(folder / "cold")}) as site:
            started = site.start_server("maps")
            started["maps"].ready()
            fill(site.store, 100_000, points=3900, descriptor_bytes=6000)
            wait_for(lambda: site.store.redis.hlen(site.store.map("default").key("labels")) < 2400, pause=1)
            row = {"Redis, MB": peak_megabytes(started["store"].pid)}
            row["map server, MB"] = peak_megabytes(started["maps"].process.pid)
            row["cold storage, MB"] = round(megabytes(folder / "cold"))
            steps = {
                "save": lambda: site.save(folder / "result"),
                "snapshot": lambda: make_snapshot(site.store, "default", "all"),
                "restore": lambda: restore_snapshot(site.store, "default", "all"),
            }
            for name, step in steps.items():
                began = time.monotonic()
                step()
                row[f"{name}, s"] = round(time.monotonic() - began)
            row["Redis while restoring, MB"] = peak_megabytes(started["store"].pid)
        table("100,000 keyframes", [row])
        table("loopline serve on them", [first_tile(folder / "result") for _ in range(3)])


def first_tile(result: Path) -> dict[str, object]:
    with httpx.Client(trust_env=False, timeout=60) as http:
        began = time.monotonic()
        with Running("serve", result, "--port", 0) as server:
            url = server.expect(r"http://[\d.]+:\d+")[0]
            http.get(f"{url}/v1/map/tiles/0/0/0.png").raise_for_status()
            row: dict[str, object] = {"first tile, s": time.monotonic() - began, "load average": os.getloadavg()[0]}
            wait_for(lambda: http.get(f"{url}/v1/loops").is_success)
            row["every route, s"] = time.monotonic() - began
            server.stop()
    return row


def outage() -> None:
    """A second day comes while the bucket, which holds the first day's clouds, is away."""
    way = laps(1, side=100, step=1.25)
    first, second = (list(drive(way, City(day=day, columns=200), run=f"day{day}", seed=day)) for day in range(2))
    rows, calm = [], None
    for seconds in (0, 60):
        with (
            scratch() as folder,
            Bucket() as bucket,
            Site(folder, **bucket.settings, **{"storage.hot_keyframes": 0}) as site,
        ):
            site.start_server("maps")
            workers = [site.start(name) for name in ("graph", "loops", "loops")]
            robot, records = Channel("dealer", 10).dial(site.settings["network.uplink"]), site.store.map("default")
            upload(robot, first)
            site.finished()
            wait_for(lambda records=records: records.cold_part("labels").entries())
            for each in workers:  # so that none has the clouds in its cache
                each.stop()
            for name in ("graph", "loops", "loops"):
                site.start(name).ready()
            if seconds:
                bucket.go_away()
            upload(robot, second)
            time.sleep(seconds)
            waiting = records.node_count() - records.search_count()
            if seconds:
                bucket.come_back()
            view = site.finished(runs=2)
            poses = view.trajectory(list(view.log.records)).poses[:, :3, 3]
            calm = poses if calm is None else calm
            rows.append(
                {
                    "away, s": seconds,
                    "acknowledged": records.node_count(),
                    "then unsearched": waiting,
                    "kept": len(view.log),
                    "clouds lost": records.clouds(view.log.nodes.tolist()).count(None),
                    "set aside": len(records.set_aside()),
                    "loops": len(view.loops()) + len(view.folded_loops()),
                    "farthest from the calm run, m": np.abs(poses - calm).max(),
                }
            )
            robot.close()
    table("The bucket away", rows)


def upload(robot: Channel, keyframes: list) -> None:
    assert robot.send(Upload(batch=0, keyframes=keyframes, ends=[end_of(keyframes[-1])]), 60) and robot.receive(60)


def release() -> None:
    """The robot is always the release's. It maps a lap, and then drives it again."""
    code = WORK / f"release-{RELEASE}"
    if not code.exists():
        code.mkdir(parents=True)
        archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, check=True, capture_output=True).stdout
        subprocess.run(["tar", "-x", "-C", code], input=archive, check=True)
    paths = [str(code.resolve() / part) for part in ("", "shared", "services", "gateway")]
    released = {"PYTHONPATH": os.pathsep.join(paths), "PYTHONSAFEPATH": "1"}
    with scratch() as folder:
        bag = write_drive(scenes.lap(), folder)
        cases = {
            "the release's": (released, released, True),
            "today's": ({}, {}, True),
            "the release's, killed; then today's on its journal": (released, {}, False),
        }
        table(
            f"A robot of {RELEASE}", [{"server": name} | two_laps(bag, released, *case) for name, case in cases.items()]
        )


def two_laps(bag: Path, robot: dict, first: dict, second: dict, localizes: bool) -> dict[str, object]:
    """The robot and the server of each lap run with these variables."""
    truth = np.loadtxt(bag.with_name("truth.tum"))[:, 1:4]
    with scratch() as folder, Site(folder) as site:
        for lap, server in enumerate((first, second), 1):
            store = site.start_store()
            started = [site.start(name, env=server) for name in ("maps", "loops", "graph")]
            own = {"robot": f"lap{lap}", "map.localize": localizes and lap == 2}
            started += [
                site.start("odometry", env=robot, **own),
                site.start("ingest", env=robot, **{"input.path": bag}),
            ]
            wait_for(
                lambda lap=lap: getattr(site.read(lambda records: records.solution()), "ended_runs", 0) == lap, 900
            )
            for each in started:
                each.kill()
            stored_format = site.store.redis.get("loopline:format").decode()
            store.kill()
            store.wait()
            shutil.rmtree(folder / "spool")
        site.start_store()
        wait_for(lambda: site.read(lambda records: site.store.check_format() or True))
        view = MapView(site.store.map("default")).refresh()
        one, two = (view.trajectory([run_id]).poses[:, :3, 3] for run_id in view.log.records)
        return {
            "format at the end": stored_format,
            "second lap": "localized" if view.solution.located else f"mapped, {len(view.frames())} frame",
            "keyframes": view.log.end,
            "poses": f"{len(one)} + {len(two)}",
            "ATE of the first, m": ate(one, truth),
            "ATE of both as one, m": ate(np.vstack([one, two]), np.vstack([truth, truth])),
        }


if __name__ == "__main__":
    run_parts(__doc__, days, large, outage, release)
