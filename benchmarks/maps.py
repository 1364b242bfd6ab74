"""Using a map: tiles, adding real recordings to it, and the removal of traffic."""

import shutil
from pathlib import Path

import httpx
import numpy as np
from fleet import store_all
from harness import DATA, KITTI, run, run_parts, scratch, table
from loops import mapped
from support import scenes
from support.processes import wait_for
from support.site import Site
from support.traffic import gone_and_kept

from loopline_shared.geometry.se3 import make_pose
from loopline_shared.messages import Keyframe


def repeated(keyframes: list[Keyframe], times: int) -> list[Keyframe]:
    """The same drive again and again, side by side."""
    return [
        each.model_copy(
            update={
                "index": copy * len(keyframes) + each.index,
                "odom_from_lidar": (shift := make_pose(None, (copy % 4 * 200, copy // 4 * 200, 0)))
                @ each.odom_from_lidar,
                "scan_poses": shift @ each.scan_poses,
            }
        )
        for copy in range(times)
        for each in keyframes
    ]


def tile_times(keyframes: list[Keyframe]) -> dict[str, object]:
    with scratch() as work, Site(work, **{"loops.enabled": False}) as site:
        site.start_server("maps", "gateway")["gateway"].ready()
        store_all(site, keyframes)
        wait_for(
            lambda: site.read(lambda records: max(records.labelled_to().values(), default=0) >= len(keyframes) - 20),
            pause=0.5,
        )
        http, rng = (
            httpx.Client(base_url=f"http://127.0.0.1:{site.ports['http']}", trust_env=False),
            np.random.default_rng(0),
        )
        info, urls = http.get("/v1/map").json(), {}
        for zoom in list(range(info["max_zoom"] + 1)) * 5:
            x, y = keyframes[rng.integers(len(keyframes))].odom_from_lidar[:2, 3]
            column, row = np.array([x - info["grid"]["west"], info["grid"]["north"] - y]) // (
                info["grid"]["size"] / 2**zoom
            )
            urls[info["tile_url"].format(z=zoom, x=int(column), y=int(row))] = None
        fresh, cached = (
            [1e3 * http.get(url).raise_for_status().elapsed.total_seconds() for url in urls] for _ in range(2)
        )
    return {
        "keyframes": len(keyframes),
        "fresh, median": np.median(fresh),
        "fresh, most": max(fresh),
        "cached, median": np.median(cached),
        "cached, most": max(cached),
    }


def tiles() -> None:
    table(
        "Milliseconds for a tile over HTTP, at all zooms",
        [tile_times(repeated(mapped("campus")[0], n)) for n in (1, 10)],
    )


def half_of_kitti(folder: Path, first: int) -> Path:
    """Every other sweep, with all of the IMU."""
    drive = shutil.copytree(KITTI.parent, folder / KITTI.parent.name, copy_function=shutil.copyfile) / KITTI.name
    for scan in sorted(drive.glob("velodyne_points/data/*"))[1 - first :: 2]:
        scan.unlink()
    for number, scan in enumerate(sorted(drive.glob("velodyne_points/data/*"))):
        scan.rename(scan.with_stem(f"{number:010d}"))
    for times in drive.glob("velodyne_points/timestamps*.txt"):
        times.write_text("".join(times.read_text().splitlines(keepends=True)[first::2]))
    return drive


def part_of(scans: Path, folder: Path, chosen: slice) -> Path:
    folder.mkdir()
    for scan in sorted(scans.glob("*.pcd"), key=lambda path: int(path.stem))[chosen]:
        (folder / scan.name).symlink_to(scan)
    (folder / "times.txt").write_text("".join((scans / "times.txt").read_text().splitlines(keepends=True)[chosen]))
    return folder


def real_pairs(work: Path) -> dict[str, tuple[Path, Path]]:
    """Real recordings to map, each with one to localize in that map or add to it."""
    kitti00, hilti, nclt = (DATA / name / "scans" for name in ("kitti00", "hilti", "nclt"))
    forward, back = part_of(nclt, work / "forward", slice(250, 473)), part_of(nclt, work / "back", slice(473, 623))
    return {
        "KITTI in itself": (KITTI, KITTI),
        "KITTI, odd sweeps in even": (half_of_kitti(work / "even", 0), half_of_kitti(work / "odd", 1)),
        "KITTI 00 in itself": (kitti00, kitti00),
        "Hilti in itself": (hilti, hilti),
        "NCLT, the way back": (forward, back),
        "another place: KITTI 00 in KITTI": (KITTI, kitti00),
    }


def real_joins() -> None:
    with scratch() as work:
        rows = []
        for name, (first, second) in real_pairs(work).items():
            run(first, work / "map", "--no-gnss")
            joined = run(second, work / "joined", "--map", work / "map", "--no-gnss")
            rows.append({"case": name, "maps when added": joined["frames"]})
    table("Real recordings, added to a map", rows)


def traffic() -> None:
    rows = []
    for seed, beams, speed in ((4, 16, 4.0), (5, 32, 6.0), (6, 64, 10.0)):
        gone, kept = gone_and_kept(scenes.with_traffic(scenes.street(seed, speed=speed, length=110, beams=beams)))
        rows.append({"beams": beams, "m/s": speed, "moving points gone": gone, "static points kept": f"{kept:.4f}"})
    table("Oncoming traffic", rows)


if __name__ == "__main__":
    run_parts(__doc__, tiles, real_joins, traffic)
