"""How fast ingest reads, how long a start takes, and how old a pose is when it reaches a client."""

import subprocess
import sys
import threading
import time

import numpy as np
from harness import KITTI, course, recording, run_parts, scratch, table
from support import scenes
from support.bags import BagWriter
from support.processes import Running, wait_for
from support.site import Site, get

import loopline
from loopline_shared.messages import Imu

_READ = """
import re, sys, time
from loopline_ingest.formats import open_recording
from loopline_ingest.ordering import in_time_order
from loopline_ingest.recording import Notes
from loopline_shared.config.settings import InputSettings
from loopline_shared.messages.wire import encode
began = time.monotonic()
source = open_recording(InputSettings(path=sys.argv[1]), Notes())
scans = sum(bool(encode(each)) and hasattr(each, "points") for each in in_time_order(source.readings, True, Notes()))
print(scans / 10, time.monotonic() - began, re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


def read(name: str, path: object) -> dict[str, object]:
    recorded, took, kilobytes = map(float, subprocess.check_output([sys.executable, "-c", _READ, str(path)]).split())
    return {"input": name, "seconds": recorded, "times real time": recorded / took, "peak MB": round(kilobytes / 1024)}


def ingest() -> None:
    with course("town") as folder:
        rows = [read("town, mcap", recording(folder))]
    drive = scenes.street(beams=64, columns=1024)
    scan = drive.sweep(0).scan
    for seconds in (12, 120):
        with scratch() as work:
            with BagWriter(work, "bag") as bag:
                bag.imu(drive.imu(seconds))
                for index in range(10 * seconds):
                    bag.scan(scan.model_copy(update={"stamp": scan.stamp + index * 10**8}), "velodyne")
            rows.append(read("ROS 1 bag", bag.path))
    table("Reading, converting and framing 64 beams", rows)


def start() -> None:
    waits = []
    for _ in range(3):
        began = time.monotonic()
        with Running("up", KITTI, "--port", 0) as up:
            http = up.http()
            wait_for(lambda http=http: http.get("/v1/pose").is_success)
            waits.append(time.monotonic() - began)
    table("From `loopline up` on the KITTI drive to the first pose over HTTP", [{"seconds": np.median(waits)}])


def latency() -> None:
    drive, sent, seen, done = scenes.street(beams=64, columns=1024), {}, {}, threading.Event()
    messages = list(drive.messages(15))
    with scratch() as work, Site(work) as site:
        for each in [*list(site.start_server("maps", "loops", "graph").values())[1:], site.start("odometry")]:
            each.ready()
        site.start("gateway").ready()
        wait_for(lambda: get(site.server, site.ports["http"], "/readyz"))

        def poll() -> None:
            client = loopline.Client(f"http://127.0.0.1:{site.ports['http']}")
            while not done.wait(0.001):
                try:
                    seen.setdefault(round(client.pose()["stamp"], 2), time.monotonic())
                except loopline.GatewayError:
                    continue

        threading.Thread(target=poll).start()
        with loopline.Sender(site.settings["network.sensors"], drive.imu_from_lidar) as sender:
            for each in messages:
                if isinstance(each, Imu):
                    sender.send_imu(each.stamps / 1e9, each.acceleration, each.angular_velocity)
                else:
                    sent[round(each.stamp / 1e9, 2)] = time.monotonic()
                    sender.send_scan(each.stamp / 1e9, each.points, each.offsets, each.intensity)
                    time.sleep(0.1)
        done.set()
    median, worst = np.percentile([1e3 * (seen[at] - sent[at]) for at in list(sent)[20:] if at in seen], [50, 99])
    table("From Sender.send_scan, with 64 beams, to GET /v1/pose", [{"median ms": median, "99th percentile ms": worst}])


if __name__ == "__main__":
    run_parts(__doc__, ingest, start, latency)
