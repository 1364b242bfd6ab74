"""Writes the files of a result from its store."""

import json
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from loopline.results.report import Overview, make_report
from loopline_maps.assembly import map_blocks
from loopline_maps.pcd import write_pcd
from loopline_shared.clock import format_seconds, to_seconds
from loopline_shared.geometry import to_row
from loopline_shared.map_view import MapView, Trajectory
from loopline_shared.messages import EndOfRun, Loop, Solution
from loopline_shared.settings import Settings
from loopline_shared.store import MapStore
from loopline_shared.trajectory_text import to_tum


def write_files(
    folder: Path, records: MapStore, settings: Settings, began: float | None, warnings: Sequence[str]
) -> dict[str, Any]:
    view = MapView(records).refresh()
    runs = list(view.log.runs)
    trajectory, odometry = view.trajectory(runs), view.trajectory(runs, optimised=False)
    loops = [state.loop for state in view.loops() if state.status == "accepted"]
    _write_text(folder / "trajectory.tum", to_tum(trajectory))
    _write_text(folder / "odometry.tum", to_tum(odometry))
    _write_text(folder / "loops.csv", _loops_csv(loops, view))
    overview = Overview(view.poses[:, :2, 3])
    with replacing(folder / "map.pcd") as file:
        points = write_pcd(file, map(overview.draw, map_blocks(view, settings.map.resolution)))
    summary = _summary(view, trajectory, list(records.ended_runs().values()), len(loops), points)
    summary["warnings"] += [
        *warnings,
        *(f"keyframe {node} was set aside: {why}" for node, why in records.set_aside().items()),
    ]
    if began is not None:
        summary["wall_seconds"] = round(time.monotonic() - began, 2)
    _write_text(folder / "summary.json", json.dumps(summary, indent=2) + "\n")
    _write_text(folder / "report.html", make_report(summary, view, trajectory, odometry, loops, overview, settings))
    return summary


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """The file appears whole or not at all."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            yield file
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _write_text(path: Path, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode())


def _loops_csv(loops: list[Loop], view: MapView) -> str:
    lines = ["time_a,time_b,x,y,z,qx,qy,qz,qw,run_a,run_b,id,overlap,found_by"]
    for loop in loops:
        a, b = view.log[loop.node_a], view.log[loop.node_b]
        pose = [f"{value:.7f}" for value in to_row(loop.a_from_b)]
        stamps = format_seconds(a.stamp), format_seconds(b.stamp)
        lines.append(",".join([*stamps, *pose, a.run_id, b.run_id, loop.id, f"{loop.overlap:.3f}", loop.found_by]))
    return "\n".join(lines) + "\n"


def _summary(view: MapView, trajectory: Trajectory, ends: list[EndOfRun], loops: int, points: int) -> dict[str, Any]:
    sources: list[EndOfRun | Solution] = [*ends, view.solution] if view.solution else [*ends]
    timed_scans = max(sum(end.scans for end in ends), 1)
    return {
        "scans": len(trajectory.stamps),
        "keyframes": len(view.log),
        "loops": loops,
        "runs": len(view.log.runs),
        "map_points": points,
        "distance_m": round(float(np.sum([view.log.travel[nodes[-1]] for nodes in view.log.runs.values()])), 2),
        "recording_seconds": round(to_seconds(int(trajectory.stamps[-1] - trajectory.stamps[0])), 2),
        "odometry_cpu_ms_per_scan": round(1e3 * sum(end.cpu_seconds for end in ends) / timed_scans, 3),
        "georeference": view.georeference.model_dump() if view.georeference else None,
        "warnings": list(dict.fromkeys(warning for source in sources for warning in source.warnings)),
    }
