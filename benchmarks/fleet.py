"""What a server carries: bytes for each keyframe, more detectors, and many robots with many clients."""

import http.client
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
from harness import run_parts, scratch, table
from loops import mapped
from support.hosts import Network
from support.processes import wait_for
from support.site import Here, Site, get

from loopline_shared.messages import Keyframe, LivePose, Upload
from loopline_shared.messages.wire import to_record
from loopline_shared.transport.channel import Channel


def store_all(site: Site, keyframes: list[Keyframe]) -> None:
    wait_for(lambda: site.read(lambda records: records.node_count() == 0))
    for first in range(0, len(keyframes), 50):
        site.server.call(site.store.write, [Upload(batch=0, keyframes=keyframes[first : first + 50], ends=[])])


def sizes() -> None:
    keyframes, truth = mapped("town")
    kilometres = np.linalg.norm(np.diff(truth[:, :3, 3], axis=0), axis=1).sum() / 1e3
    with scratch() as work, Site(work) as site:
        site.start_server("loops")
        store_all(site, keyframes)
        wait_for(lambda: site.read(lambda records: records.search_count() == len(keyframes)))
        megabytes = site.store.redis.info("memory")["used_memory"] / 1e6
    lengths = [len(to_record(keyframe)) / 1e3 for keyframe in keyframes]
    table(
        "Town", [{"kB a keyframe": np.mean(lengths), "largest": max(lengths), "Redis MB a km": megabytes / kilometres}]
    )


def detectors() -> None:
    keyframes, rows, found = mapped("ring")[0], [], []
    for count in (1, 2):
        with scratch() as work, Network() as network, Site(work, network.host()) as site:
            site.start_store()
            for _ in range(count):
                site.start("loops", network.host()).ready()
            began = time.monotonic()
            store_all(site, keyframes)
            wait_for(lambda: site.read(lambda records: records.search_count() == len(keyframes)))
            rows.append({"detectors": count, "seconds": time.monotonic() - began})
            found.append(site.loop_ids())
        rows[-1] |= {
            "times as fast": rows[0]["seconds"] / rows[-1]["seconds"],
            "loops": len(found[-1]),
            "the same": found[0] == found[-1],
        }
    table(f"A backlog of {len(keyframes)} keyframes, each detector on a host of its own", rows)


def replay(site: Site, robot: str, keyframes: list[Keyframe], seconds: float) -> int:
    """Returns how many keyframes were acknowledged."""
    bulk, fresh = (Channel("dealer", 8).dial(site.settings["network.uplink"]) for _ in range(2))
    began, sent = time.monotonic(), 0
    for keyframe in (each.model_copy(update={"robot": robot}) for each in keyframes):
        for stamp, pose in zip(keyframe.scan_stamps.tolist(), keyframe.scan_poses, strict=True):
            time.sleep(max(began + (stamp - keyframes[0].stamp) / 1e9 - time.monotonic(), 0))
            state = {"covariance": np.eye(6), "velocity": np.zeros(3), "tracking": "good"}
            fresh.send(LivePose(**keyframe.ids, stamp=stamp, odom_from_lidar=pose, **state))
        sent += bulk.send(Upload(batch=0, keyframes=[keyframe], ends=[]), 30) and bool(bulk.receive(60))
        if time.monotonic() - began > seconds:
            break
    bulk.close()
    fresh.close()
    return sent


def poll(port: int, robot: str, stop: threading.Event, hertz: float) -> list[float]:
    connection, waits = http.client.HTTPConnection("127.0.0.1", port), []
    while not stop.wait(np.random.default_rng().uniform(0, 2 / hertz)):
        began = time.perf_counter()
        connection.request("GET", f"/v1/pose?robot={robot}")
        response = connection.getresponse()
        response.read()
        waits += [1e3 * (time.perf_counter() - began)] * (response.status == 200)
    return waits


def clients(port: int, robots: int, seconds: float) -> np.ndarray:
    """In a process of their own, or the robots' threads would add to their waits."""
    stop = threading.Event()
    wait_for(lambda: get(Here, port, "/v1/pose?robot=r0"))
    threading.Timer(seconds, stop.set).start()
    with ThreadPoolExecutor(50) as pool:
        return np.concatenate(list(pool.map(lambda number: poll(port, f"r{number % robots}", stop, 5), range(50))))


def load(robots: int, seconds: float = 20) -> dict[str, object]:
    keyframes = mapped("campus")[0]
    with scratch() as work, Site(work) as site, ThreadPoolExecutor(robots) as pool, ProcessPoolExecutor(1) as apart:
        for service in list(site.start_server("maps", "loops", "graph", "gateway").values())[1:]:
            service.ready()
        polling = apart.submit(clients, site.ports["http"], robots, seconds)
        starts = np.linspace(8, len(keyframes) - 60, robots).astype(int)
        driving = [pool.submit(replay, site, f"r{n}", keyframes[start:], seconds) for n, start in enumerate(starts)]
        sent = sum(each.result() for each in driving)
        waits, status = polling.result(), get(Here, site.ports["http"], "/v1/status")
    stored = status["maps"][0]
    row = {
        "robots": robots,
        "keyframes": sent,
        "lost": sent - stored["keyframes"],
        "not yet searched": stored["keyframes"] - stored["searched"],
    }
    row |= {"pose median ms": np.median(waits), "pose p99 ms": np.percentile(waits, 99)}
    return row | {f"{each['service']} CPU s": each["counters"]["cpu_seconds"] for each in status["services"]}


def robots() -> None:
    table(
        "Robots in real time for 20 s, and 50 clients at 5 Hz, all on one host",
        [load(count) for count in (10, 30, 100)],
    )


if __name__ == "__main__":
    run_parts(__doc__, sizes, detectors, robots)
