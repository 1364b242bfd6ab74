"""Localizing for a day, and in a large map. HOURS shortens the day."""

import itertools
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from harness import course, run_parts, scratch, table
from localization import OTHER_DAY, Drive, judged, localized, mapped
from support import scenes
from support.city import end_of
from support.localizing import Ride, prior_map
from support.posed import posed_keyframes
from support.processes import wait_for
from support.site import Site

from loopline.localizing.sources import tiles_of
from loopline.simulator.drives import along
from loopline_odometry.estimate import Estimate
from loopline_odometry.session import Session
from loopline_shared.config.settings import Settings
from loopline_shared.geometry.se3 import UP, make_pose, rotation_exp
from loopline_shared.messages import Keyframe, Rig, Scan, TileIndex, Upload
from loopline_shared.store.tile_folder import TileFolder, TileUpdate
from loopline_shared.transport.channel import Channel

HOURS = float(os.environ.get("HOURS", 24))
SERVICES = ("maps", "loops", "graph")
SCANS_AN_HOUR = 36_000


def megabytes(process: int | str = "self", field: str = "VmRSS") -> int:
    lines = Path(f"/proc/{process}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) // 1024


class Patrol:
    """Stands in for odometry, in a frame that drifts. It drives up and down for half of each hour, and then parks."""

    warnings, problems, latest = {}, [], None

    def __init__(self, estimates: list[Estimate]) -> None:
        self._way, self._scans = itertools.cycle(estimates + estimates[::-1]), 0
        self._estimate, self._drift = next(self._way), np.eye(4)

    def add_scan(self, scan: Scan) -> list[Estimate]:
        if self._scans % SCANS_AN_HOUR < SCANS_AN_HOUR / 2:
            self._estimate = next(self._way)
            pose = self._estimate.motion.odom_from_lidar
            self._drift = self._drift @ pose @ make_pose(rotation_exp(2e-6 * UP), (2e-4, 0, 0)) @ np.linalg.inv(pose)
        self.latest = self._estimate.motion.transformed(self._drift)._replace(stamp=self._scans * 10**8)
        self._scans += 1
        return [self._estimate._replace(motion=self.latest, starts_run=self._scans == 1)]


def a_day() -> None:
    """The robot's session with the real server. Its odometry is replayed, which saves an hour and a half."""
    keyframes, street = posed_keyframes(scenes.lap(), range(0, 180, 2)), scenes.lap()
    street.path = along([(2, 0), (38, 0)], 1.0)
    for side in (-1, 1):
        street.world.box((26, 3 * side, 2), (18, 0.5, 4), 0.5)  # hoardings that the map lacks
    session, rows = Session(Settings(robot="rover").changed({"map.localize": True}), Rig()), []
    session.odometry = Patrol(Ride(street, range(street.scan_count()), cell=0.6).estimates)
    scan, unlocalized, waiting = Scan(stamp=0, points=np.zeros((0, 3))), 0, []
    with scratch() as work, Site(work / "site") as site:
        session.localizer.use_map(prior_map(keyframes, work / "tiles"))
        server = site.start_server(*SERVICES)
        uplink = Channel("dealer", 2).dial(site.settings["network.uplink"])

        def send(upload: Upload) -> None:
            assert uplink.send(upload, 600) and uplink.receive(600)

        send(Upload(batch=0, keyframes=keyframes, ends=[end_of(keyframes[-1])]))
        site.finished()
        began, every = time.thread_time(), round(HOURS * SCANS_AN_HOUR / 8)
        for count in range(1, 8 * every + 1):
            *made, pose = session.add(scan)
            unlocalized += pose.localization.map_from_odom is None
            waiting += [each for each in made if isinstance(each, Keyframe)]
            if len(waiting) >= 100:
                send(Upload(batch=count, keyframes=waiting, ends=[]))
                waiting = []
            if count % every == 0:
                wait_for(lambda: site.read(lambda records: records.solution().nodes == records.node_count()), 3600)
                row = {"hours": count / SCANS_AN_HOUR, "scans not localized": unlocalized, "robot, MB": megabytes()}
                row |= {"ms a scan": 1e3 * (time.thread_time() - began) / every}
                row |= {"Redis, MB": site.store.redis.info("memory")["used_memory"] / 1e6}
                row |= {"clouds": site.store.redis.hlen("loopline:map:default:clouds")}
                rows.append(row | {f"{name}, MB": megabytes(server[name].process.pid) for name in SERVICES})
                print(rows[-1], file=sys.stderr, flush=True)
                began = time.thread_time()
    table("A robot that localizes all day", rows)


def twenty_kilometres() -> None:
    """The town, and beside it the campus's tiles 42 times over, in a process of its own."""
    with mapped("town", 1) as (town, map_from_world), mapped("campus", 1) as (campus, _), scratch() as work:
        own, other = (tiles_of(each).open() for each in (town, campus))
        packs = {key: entry.read(tiles_of(town).packs) for key, entry in own.entries.items()}
        for (east, north), entry in other.entries.items():
            pack = entry.read(tiles_of(campus).packs)
            packs |= {(east + 20 + 6 * (copy % 7), north + 6 * (copy // 7)): pack for copy in range(42)}
        update = TileUpdate(TileFolder(work), TileIndex.without_anchors("", dict.fromkeys(packs, 0)))
        for key, pack in packs.items():
            update.put(key, pack)
        update.commit()
        np.save(work / "map_from_world.npy", map_from_world)
        with course("town", 1, *OTHER_DAY) as folder:
            program = "import sys, localizing_long; localizing_long.in_large_map(*sys.argv[1:])"
            subprocess.run([sys.executable, "-c", program, work, folder], check=True, cwd=Path(__file__).parent)


def in_large_map(tiles: str, folder: str) -> None:
    drive = Drive.of(Path(folder), np.load(Path(tiles) / "map_from_world.npy"))
    poses, entries = localized(Path(tiles), drive), TileFolder(Path(tiles)).open().entries
    row = {"tiles": len(entries), "on disk, MB": sum(entry.size for entry in entries.values()) / 1e6}
    row |= {"peak memory, MB": megabytes(field="VmHWM")}
    table("A map of 20 km", [row | judged(poses, drive.truth(pose.time for pose in poses))])


if __name__ == "__main__":
    run_parts(__doc__, a_day, twenty_kilometres)
