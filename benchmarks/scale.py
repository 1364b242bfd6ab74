"""Maps that are long, old or shared, all through the real services."""

import os
import time
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice, product
from pathlib import Path
from unittest.mock import patch

import numpy as np
from harness import DATA, course, ground, recording, run, run_parts, score, scratch, table
from maps import half_of_kitti, part_of
from scipy.spatial import cKDTree
from support.city import SCANS, City, drive, end_of, laps, long_way, true_searches, way
from support.processes import Running, wait_for
from support.site import Here, Site, get
from support.slam import ate, optimise

from loopline_graph.solving import solver
from loopline_graph.submaps.thresholds import SUBMAPS
from loopline_shared.config.settings import Settings
from loopline_shared.geometry.se3 import invert, separation
from loopline_shared.messages import Keyframe, Upload
from loopline_shared.store.map_view import MapView
from loopline_shared.transport.channel import Channel

SERVICES = ("maps", "loops", "graph", "gateway")
AHEAD = 1500  # keyframes by which a robot may lead the slowest service


def bytes_in(folder: Path) -> int:
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())


def days() -> None:
    rows = []
    for seed in map(int, os.environ.get("SEEDS", "1").split()):
        with scratch() as work:
            for day in range(4):
                result, earlier = work / str(day), ("--map", work / str(day - 1)) * bool(day)
                with course("campus", seed, *("--day", day) * bool(day)) as folder:
                    summary = run(recording(folder), result, *earlier)
                    files = folder, result / "trajectory.tum", result / "map.pcd"
                    scored = ground("score_map.py", "campus", *files, "--seed", seed, "--day", day) | score(
                        folder, result
                    )
                row = {"seed": seed, "day": day, "verdict": summary["verdict"], "keyframes": summary["map_keyframes"]}
                row["store over day 0's"] = bytes_in(result / "store") / bytes_in(work / "0/store")
                rows.append(
                    row | {name: scored[name] for name in ("ghosts_percent", "covered", "ate_m", "false_loops")}
                )
    table("Campus on four days, each mapped into the last", rows)


def real_upkeep() -> None:
    """Nothing in these scenes was taken away between the two visits, but for traffic, so little should go."""
    with scratch() as work:
        nclt, hilti = (DATA / name / "scans" for name in ("nclt", "hilti"))
        cases = {
            "KITTI, odd sweeps into even": (half_of_kitti(work / "even", 0), half_of_kitti(work / "odd", 1)),
            "NCLT, the way back": tuple(part_of(nclt, work / str(a), slice(a, b)) for a, b in ((250, 473), (473, 623))),
            "Hilti into itself": (hilti, hilti),
        }
        rows = []
        for name, (first, second) in cases.items():
            before = run(first, work / "a", "--no-gnss")
            after = run(second, work / "b", "--map", work / "a", "--no-gnss")
            whole = run(second, work / "c", "--map", work / "a", "--no-gnss", "--set", "map.prune=false")
            row = {"case": name, "verdicts": f"{before['verdict']}, {after['verdict']}", "frames": after["frames"]}
            row["keyframes: first, both, kept"] = ", ".join(
                str(each["map_keyframes"]) for each in (before, whole, after)
            )
            kept, old = (_cloud_of(work / folder / "map.pcd") for folder in "ba")
            rows.append(row | {"first map's points with one within 0.3 m": np.mean(cKDTree(kept).query(old)[0] < 0.3)})
    table("Real recordings, mapped into an earlier map of the same place", rows)


def _cloud_of(path: Path) -> np.ndarray:
    return np.frombuffer(path.read_bytes().partition(b"DATA binary\n")[2], "<f4").reshape(-1, 4)[:, :3]


def conditioning() -> None:
    """A straight road with a loop at its far end, solved by each factorization with and without submaps."""
    rows = []
    for kilometres, size, method in product((3, 30), (1, 10), ("CHOLESKY", "QR")):
        end = 1000 * kilometres
        truth = way([(0, 0), (end, 0), (end, 200), (end - 300, 200), (end - 300, 0), (end, 0)], 2.5)
        chain = list(drive(truth))
        with (
            patch.object(solver, "SOLVER", replace(solver.SOLVER, factorization=f"MULTIFRONTAL_{method}")),
            patch("loopline_graph.keyframes.SUBMAPS", replace(SUBMAPS, most_keyframes=size)),
        ):
            began = time.thread_time()
            graph = optimise(chain, true_searches(chain, truth), Settings().changed({"graph.refine": False}))[0].graph
        row = {"km": kilometres, "keyframes in a submap": size, "by": method, "failures": graph.head.solver_failures}
        rows.append(
            row | {"rejected": len(graph.rejected), "ms a keyframe": 1e3 * (time.thread_time() - began) / len(chain)}
        )
    table("The solver on a long chain", rows)


class Deployment:
    """Feeds the four services as a robot would, and reads their costs from the system."""

    def __init__(self, site: Site) -> None:
        self.site = site
        self.processes = {name: getattr(each, "process", each) for name, each in site.start_server(*SERVICES).items()}
        self._robot = Channel("dealer", 8).dial(site.settings["network.uplink"])
        self._newest: dict[str, Keyframe] = {}  # by run
        site.callback(self._robot.close)
        wait_for(lambda: len((self.status() or {"services": []})["services"]) == len(SERVICES))

    def status(self) -> dict:
        return get(Here, self.site.ports["http"], "/v1/status", timeout=60)

    def send(self, keyframes: Iterable[Keyframe], ends: bool = False) -> None:
        source = iter(keyframes)
        while batch := list(islice(source, 50)):
            wait_for(lambda: self._backlog() < AHEAD, 3600, pause=0.2)
            self._upload(Upload(batch=0, keyframes=batch, ends=[]))
            self._newest |= {each.run_id: each for each in batch}
        if ends:
            self.end()
        wait_for(lambda: self._backlog() == 0, 3600, pause=0.2)

    def end(self) -> None:
        self._upload(Upload(batch=0, keyframes=[], ends=[end_of(each) for each in self._newest.values()]))
        self._newest = {}

    def cpu_seconds(self) -> dict[str, float]:
        fields = {name: Path(f"/proc/{each.pid}/stat").read_text().split() for name, each in self.processes.items()}
        return {name: (int(each[13]) + int(each[14])) / os.sysconf("SC_CLK_TCK") for name, each in fields.items()}

    def megabytes(self, field: str = "VmRSS") -> dict[str, float]:
        lines = {name: Path(f"/proc/{each.pid}/status").read_text() for name, each in self.processes.items()}
        return {name: round(int(text.split(f"{field}:")[1].split()[0]) / 1024) for name, text in lines.items()}

    def view(self) -> MapView:
        return MapView(self.site.store.map("default")).refresh()

    def _upload(self, upload: Upload) -> None:
        assert self._robot.send(upload, 600) and self._robot.receive(600)

    def _backlog(self) -> int:
        records = self.site.store.map("default")
        solution, nodes = records.solution(), records.node_count()
        unlabelled = nodes - max(records.labelled_to().values(), default=0)
        return max(nodes - (solution.nodes if solution else 0), unlabelled * (unlabelled > AHEAD / 2))


def costs(deployment: Deployment, keyframes: Iterator[Keyframe], count: int) -> dict[str, float]:
    """Sends so many keyframes, and returns each process's CPU for one."""
    before = deployment.cpu_seconds()
    deployment.send(islice(keyframes, count))
    spent = {name: 1e3 * (seconds - before[name]) / count for name, seconds in deployment.cpu_seconds().items()}
    return {f"{name} ms": value for name, value in spent.items() if name != "gateway"} | {"all ms": sum(spent.values())}


def false_loops(view: MapView, truth: np.ndarray) -> str:
    loops = [state.loop for state in view.loops() if state.status == "accepted"]
    errors = [separation(invert(truth[loop.node_a]) @ truth[loop.node_b], loop.a_from_b) for loop in loops]
    return f"{sum(metres > 1 or radians > np.radians(3) for metres, radians in errors)} of {len(loops)}"


def passes() -> None:
    """Fifty passes of 200 m: in one run that never ends, and in a run for each."""
    lap, rows = laps(1), []
    for is_one_run in (True, False):
        patrol = drive(laps(50), City(), bias=1e-5)
        with scratch() as work, Site(work) as site:
            deployment = Deployment(site)
            for done in range(10, 51, 10):
                before = deployment.cpu_seconds()
                for number in range(done - 10, done):
                    own = drive(lap, City(day=number), f"run{number}", seed=number, bias=1e-5, began=100 * number)
                    deployment.send(islice(patrol, len(lap)) if is_one_run else own, ends=not is_one_run)
                    if not is_one_run:
                        site.finished(runs=number + 1)
                view, spent = deployment.view(), sum(deployment.cpu_seconds().values()) - sum(before.values())
                poses = view.trajectory(list(view.log.records)[-10:]).poses
                keyframes = poses[::SCANS][-10 * len(lap) :] if is_one_run else poses.reshape(10, -1, 4, 4)[:, ::SCANS]
                row = {"runs": 1 if is_one_run else done, "passes": done, "keyframes kept": len(view.log)}
                row["Redis MB"] = site.store.redis.info("memory")["used_memory"] / 2**20
                row |= {f"{name} MB": size for name, size in deployment.megabytes().items() if name in SERVICES[:3]}
                row["ms a keyframe"] = 1e2 * spent / len(lap)
                rows.append(row | {"ATE of the last ten": ate(keyframes.reshape(-1, 4, 4), np.tile(lap, (10, 1, 1)))})
                print(rows[-1], flush=True)
    table("Fifty passes of one block", rows)


def robots() -> None:
    """Each robot drives on to where the next began, and all send at once."""
    truths = [way([(50 * robot, 0), (50 * robot + 100, 0)]) for robot in range(50)]
    drives = [drive(truth, City(), robot=f"r{robot}", seed=robot) for robot, truth in enumerate(truths)]
    with scratch() as work, Site(work) as site:
        deployment = Deployment(site)
        deployment.send((each for turn in zip(*drives, strict=True) for each in turn), ends=True)
        view, truth = site.finished(runs=50), np.stack(truths, axis=1).reshape(-1, 4, 4)
        row = {"robots": len(view.log.records), "frames": len(view.frames()), "false loops": false_loops(view, truth)}
        table("Fifty robots", [row | {"keyframes kept": len(view.log), "ATE": ate(view.poses, truth[view.log.nodes])}])


def hundred_kilometres() -> None:
    kilometres = int(os.environ.get("KILOMETRES", 100))
    truth, tenth = way(long_way(kilometres), 1.0)[: 1000 * kilometres], 100 * kilometres
    keyframes, rows = drive(truth, City(), bias=2e-6), []
    with scratch() as work:
        with Site(work / "site", **{"storage.url": str(work / "cold")}) as site:
            deployment = Deployment(site)
            for part in range(1, 11):
                rows.append({"keyframes": part * tenth} | costs(deployment, keyframes, tenth))
                print(rows[-1], deployment.megabytes(), flush=True)
            before = deployment.cpu_seconds()["graph"]
            deployment.end()
            view = site.finished(seconds=3600)
            ending = deployment.cpu_seconds()["graph"] - before
            assert get(Here, site.ports["http"], "/v1/map", timeout=60)
            assert get(Here, site.ports["http"], "/v1/trajectory?step=100", timeout=60)
            assert get(Here, site.ports["http"], "/v1/loops", timeout=60)
            odometry = view.log.column("odom_from_lidar")
            row = {"km across": np.ptp(truth[:, 0, 3]) / 1e3, "warnings": view.solution.warnings}
            row |= {"false loops": false_loops(view, truth), "odometry's ATE": ate(odometry, truth[view.log.nodes])}
            row |= {"ATE": ate(view.poses, truth[view.log.nodes]), "CPU s for the run's end": ending}
            table("CPU for a keyframe, in each tenth", rows)
            table("The result", [row])
            table("Peak memory in MB", [deployment.megabytes("VmHWM")])
            wait_for(lambda: max(site.store.map("default").labelled_to().values()) == len(truth), 3600, pause=0.5)
            site.save(work / "result")
        table("The saved map", [{"GB": bytes_in(work / "result") / 1e9} | opening_seconds(work / "result")])


def opening_seconds(result: Path) -> dict[str, float]:
    """From the start of `loopline serve` to the tile of the map's first place at the finest zoom, and to the whole."""
    began = time.monotonic()
    with Running("serve", result, "--port", 0) as server:
        http = server.http()
        info = http.get("/v1/map").raise_for_status().json()
        grid, zoom = info["grid"], info["max_zoom"]
        x, y = (int(metres * 2**zoom / grid["size"]) for metres in (10 - grid["west"], grid["north"] - 4))
        assert len(http.get(f"/v1/map/tiles/{zoom}/{x}/{y}.bin").raise_for_status().content) > 1000
        seconds = {"first tile s": time.monotonic() - began}
        assert http.get("/v1/map/tiles/0/0/0.png").is_success
        seconds["and zoom 0"] = time.monotonic() - began
        server.stop()
    return seconds


if __name__ == "__main__":
    run_parts(__doc__, days, real_upkeep, conditioning, passes, robots, hundred_kilometres)
