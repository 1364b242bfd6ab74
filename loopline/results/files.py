"""Writes the files of a result from its store."""

import json
import tempfile
import time
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from loopline.results.report.run_report import Overview, make_report
from loopline.results.verdict import empty_map, find_problems, to_summary
from loopline_maps.encodings import pcd_header
from loopline_maps.exports.assembly import map_blocks
from loopline_maps.exports.formats import write_rows
from loopline_maps.labelling.map_labelling import MapLabelling
from loopline_maps.map_points import MapPoints
from loopline_shared.arrays import Array
from loopline_shared.config.settings import Settings
from loopline_shared.geometry.time import format_seconds, to_seconds
from loopline_shared.judging.cloud_samples import CloudSamples
from loopline_shared.messages import EndOfRun, FoldedLoop
from loopline_shared.messages.backend import MAP_FRAME
from loopline_shared.store.cloud_cache import Fetch
from loopline_shared.store.map_view import MapView
from loopline_shared.store.redis import MapStore
from loopline_shared.text.trajectories import to_tum


class CommandContext(NamedTuple):
    """Holds what the store does not know about the command that made a result."""

    earlier_runs: Collection[str] = ()  # from --map
    began: float | None = None  # monotonic seconds; None if the command is not timed
    warnings: Sequence[str] = ()


def finished_map_points(records: MapStore, settings: Settings, fetch: Fetch | None = None) -> MapPoints:
    """Labels every keyframe that has no labels yet, and returns the map's points."""
    labelling = MapLabelling(records)
    for _ in labelling.work(to_the_end=True):
        pass
    return MapPoints(labelling.view, remove_moving=settings.map.remove_moving, fetch=fetch)


def own_runs(view: MapView, robot: str, earlier: Collection[str]) -> list[str]:
    """Returns the runs of this input. A server with no robot of its own takes all that are new."""
    new = [run_id for run_id in view.log.records if run_id not in earlier]
    return [run_id for run_id in new if run_id.startswith(f"{robot}/")] or new


def write_files(folder: Path, records: MapStore, settings: Settings, context: CommandContext) -> dict[str, Any]:
    """Writes the trajectories, loops, clouds, summary and report, and returns the summary."""
    clouds = CloudSamples(records.clouds)
    map_points = finished_map_points(records, settings, clouds.whole)
    view = map_points.view
    localization_only = settings.map.localize
    runs = own_runs(view, settings.robot, context.earlier_runs)
    trajectory, odometry = view.trajectory(runs), view.trajectory(runs, optimised=False)
    kept = [state.loop for state in view.loops() if state.status == "accepted" and not localization_only]
    loops = [FoldedLoop.of(loop, view.log.stamp, view.log.run_id) for loop in kept]
    loops += [] if localization_only else view.folded_loops()
    _write_text(folder / "trajectory.tum", to_tum(trajectory))
    _write_text(folder / "odometry.tum", to_tum(odometry))
    _write_text(folder / "loops.csv", _loops_csv(loops))

    overview = Overview(map_points)
    if localization_only:
        points = 0
        pixel = max(overview.pixel, settings.map.resolution)
        for rows in map_blocks(map_points, MAP_FRAME, pixel) if MAP_FRAME in view.frames() else ():
            overview.draw(rows)
    else:
        points = _write_clouds(folder, map_points, settings.map.resolution, overview)

    ends = [end for run_id, end in records.ended_runs().items() if run_id in runs]
    summary = _summary(view, runs, ends, odometry.stamps)
    summary |= {"poses": len(trajectory.stamps), "loops": len(loops), "map_points": points}
    summary["warnings"] += context.warnings
    summary["warnings"] += [f"keyframe {node} was set aside: {why}" for node, why in records.set_aside().items()]
    problems = find_problems(view, runs, ends, clouds.sampled)
    if localization_only:
        summary |= _localization(view, runs, summary["warnings"])
    else:
        summary["warnings"] += _separate_frame_warnings(view, settings)
        problems += empty_map(points)
    summary = to_summary(problems, int(odometry.stamps[0]), int(odometry.stamps[-1])) | summary
    if context.began is not None:
        summary["wall_seconds"] = round(time.monotonic() - context.began, 2)
    _write_text(folder / "summary.json", json.dumps(summary, indent=2) + "\n")
    _write_text(folder / "report.html", make_report(summary, view, runs, kept, overview, settings))
    return summary


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields a path to write to, after which the file appears at `path` whole or not at all."""
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=path.parent) as folder:
        yield Path(folder) / path.name
        (Path(folder) / path.name).replace(path)


def _write_text(path: Path, text: str) -> None:
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8")


def _write_clouds(folder: Path, map_points: MapPoints, resolution: float, overview: Overview) -> int:
    """Writes a PCD file for each frame, draws the map frame's on `overview`, and returns the number of points."""
    points = 0
    for frame, name in ({MAP_FRAME: "map.pcd"} | _separate_files(map_points.view)).items():
        blocks = map_blocks(map_points, frame, resolution)
        if frame == MAP_FRAME:
            blocks = map(overview.draw, blocks)
        with replacing(folder / name) as path, path.open("wb") as file:
            points += write_rows(file, blocks, pcd_header)
    return points


def _separate_files(view: MapView) -> dict[str, str]:
    """Returns the name of the cloud's file for each frame that is not joined to the map's."""
    frames = [frame for frame in view.frames() if frame != MAP_FRAME]
    return {frame: f"map-separate-{number}.pcd" for number, frame in enumerate(frames, 1)}


def _separate_frame_warnings(view: MapView, settings: Settings) -> list[str]:
    cause = " (loops.descriptor is none)" if settings.loops.descriptor == "none" else ""
    return [
        f"run {frame} shares no recognised place with the map{cause}, so it keeps a frame of its own, in {name}"
        for frame, name in _separate_files(view).items()
    ]


def _loops_csv(loops: list[FoldedLoop]) -> str:
    lines = ["time_a,time_b,x,y,z,qx,qy,qz,qw,run_a,run_b,id,overlap,found_by"]
    for loop in sorted(loops, key=lambda loop: int(loop.id.partition("-")[2])):
        stamps, runs = (format_seconds(loop.stamp_a), format_seconds(loop.stamp_b)), (loop.run_a, loop.run_b)
        pose = [f"{value:.7f}" for value in loop.a_from_b]
        lines.append(",".join([*stamps, *pose, *runs, loop.id, f"{loop.overlap:.3f}", loop.found_by]))
    return "\n".join(lines) + "\n"


def _summary(view: MapView, runs: list[str], ends: list[EndOfRun], stamps: Array) -> dict[str, Any]:
    """Returns the counts and warnings of summary.json. `stamps` (N) are the scans', in nanoseconds."""
    warnings = [warning for end in ends for warning in end.warnings] + (view.solution.warnings if view.solution else [])
    if len(stamps) < sum(end.scans for end in ends) and view.log.edition and len(view.log.edition.history.ids):
        warnings.append("the trajectory lacks its oldest scans; map.trajectory_scans says how many are kept")
    return {
        "scans": len(stamps),
        "keyframes": sum(view.log.records[run_id].keyframes for run_id in runs),
        "map_keyframes": sum(len(view.nodes_of(each)) for each in view.frames().values()),
        "runs": len(runs),
        "run_ids": runs,
        "frames": len(view.frames()),
        "distance_m": round(sum(view.log.records[run_id].travel for run_id in runs), 2),
        "first_time": to_seconds(int(stamps[0])),
        "recording_seconds": round(to_seconds(int(stamps[-1] - stamps[0])), 2),
        "odometry_cpu_ms_per_scan": round(
            1e3 * sum(end.cpu_seconds for end in ends) / max(sum(end.scans for end in ends), 1), 3
        ),
        "georeference": view.georeference.model_dump() if view.georeference else None,
        "warnings": list(dict.fromkeys(warnings)),
    }


def _localization(view: MapView, runs: list[str], warnings: list[str]) -> dict[str, Any]:
    """Returns the summary's keys for a localization-only run, and adds to `warnings` each run that was not found."""
    located = view.solution.located_at if view.solution else {}
    found = [located[run_id] for run_id in runs if run_id in located]
    warnings += [
        f"not localized: no place of run {run_id} was recognised in the map, so its scans have no pose"
        for run_id in runs
        if run_id not in located
    ]
    first = view.log.records[runs[0]].first_stamp
    return {"localized": bool(found), "first_fix_seconds": round(to_seconds(found[0] - first), 2) if found else None}
