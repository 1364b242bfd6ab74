"""Makes report.html, which shows the map, the trajectory and how the run went."""

import base64
from collections import Counter
from html import escape
from typing import Any

import numpy as np

from loopline.results.problem_text import describe
from loopline.results.report.charts import line_chart, svg_points
from loopline.results.report.page import page
from loopline.results.thresholds import REPORT
from loopline_maps.encodings import heights_to_png, raise_heights
from loopline_maps.map_points import MapPoints
from loopline_shared.arrays import Array
from loopline_shared.config.layers import to_yaml
from loopline_shared.config.settings import Settings
from loopline_shared.geometry.time import SECOND
from loopline_shared.messages import Loop
from loopline_shared.messages.backend import MAP_FRAME
from loopline_shared.store.map_view import MapView


class Overview:
    """Draws a top view of the whole map as its blocks pass on their way to map.pcd."""

    def __init__(self, map_points: MapPoints) -> None:
        view = map_points.view
        nodes = view.nodes_in(MAP_FRAME) if MAP_FRAME in view.frames() else view.log.nodes  # as in another's cloud
        positions, reaches = map_points.view.poses_of(nodes)[:, :2, 3], map_points.reaches(nodes)[:, None]
        low, high = (positions - reaches).min(axis=0), (positions + reaches).max(axis=0)
        self.corner = np.array([low[0], high[1], map_points.base_height(int(nodes[0]))])
        self.pixel = float((high - low).max()) / REPORT.overview_pixels
        width, height = np.ceil((high - low) / self.pixel).astype(int)
        self.heights = np.full((height, width), -np.inf, np.float32)

    def draw(self, rows: Array) -> Array:
        """Draws and returns `rows` (N x 4: x, y and z in metres in the map frame, and intensity)."""
        raise_heights(self.heights, rows.T[:3].copy() - self.corner[:, None], self.pixel)
        return rows

    def to_pixels(self, positions: Array) -> tuple[Array, Array]:
        """Returns the columns and rows of `positions` (N x 2, metres, map frame)."""
        return (positions[:, 0] - self.corner[0]) / self.pixel, (self.corner[1] - positions[:, 1]) / self.pixel


def make_report(
    summary: dict[str, Any],
    view: MapView,
    runs: list[str],
    loops: list[Loop],
    overview: Overview,
    settings: Settings,
) -> str:
    figures = {
        "scans": f"{summary['scans']:,}",
        "travelled": f"{summary['distance_m']:,.0f} m",
        "keyframes": f"{summary['keyframes']:,}",
        "loops": f"{summary['loops']:,}",
        "map points": f"{summary['map_points']:,}",
        "odometry CPU a scan": f"{summary['odometry_cpu_ms_per_scan']:.1f} ms",
    }
    warnings = "".join(f'<p class="warning">{escape(warning)}</p>' for warning in summary["warnings"])
    body = (
        f"{warnings}{_map_figure(view, runs, loops, overview, _problem_marks(summary, view, runs, overview))}"
        f'<div class="charts">{_charts(view, runs)}</div>'
        f"{_loop_table(view, loops)}"
        f"<details><summary>Settings</summary><pre>{escape(to_yaml(settings))}</pre></details>"
    )
    return page("Loopline report", settings.input.path or "live input", figures, body, _verdict_banner(summary))


def _verdict_banner(summary: dict[str, Any]) -> str:
    items = "".join(f"<li>{escape(describe(problem, summary))}</li>" for problem in summary["problems"])
    verdict = summary["verdict"]
    problems = f"<ol>{items}</ol>" if items else ""
    return f'<div class="verdict {verdict}"><b>Verdict: {verdict}</b>{problems}</div>'


def _problem_marks(summary: dict[str, Any], view: MapView, runs: list[str], overview: Overview) -> str:
    """Draws a broad line under the path for each problem. A stretch without motion shows as a dot."""
    marks = []
    drawn = [run_id for run_id in runs if view.frame_of(run_id) == MAP_FRAME] if summary["problems"] else []
    for stamps, poses in (view.trajectory([run_id]) for run_id in drawn):
        for problem in summary["problems"]:
            from_middle = np.abs(stamps / SECOND - (problem["start"] + problem["end"]) / 2)
            places = poses[from_middle <= (problem["end"] - problem["start"]) / 2 + REPORT.time_tolerance, :2, 3]
            if len(places):
                marks.append(
                    f'<polyline class="doubtful-stretch" points="{svg_points(*overview.to_pixels(places))}" '
                    'fill="none" stroke="#f97316" stroke-width="12" stroke-linecap="round" stroke-linejoin="round" '
                    f'vector-effect="non-scaling-stroke"><title>{escape(describe(problem, summary))}</title></polyline>'
                )
    return "".join(marks)


def _map_figure(view: MapView, runs: list[str], loops: list[Loop], overview: Overview, marks: str) -> str:
    image = base64.b64encode(heights_to_png(overview.heights)).decode()
    height, width = overview.heights.shape
    x, y = overview.to_pixels(view.poses[:, :2, 3])
    is_drawn = overview.heights > -np.inf
    rows, columns = np.flatnonzero(is_drawn.any(axis=1)), np.flatnonzero(is_drawn.any(axis=0))
    left, right = _drawn_span(columns, x)
    top, bottom = _drawn_span(rows, y)
    line = 'fill="none" vector-effect="non-scaling-stroke" stroke-width="2"'
    drawn = [run_id for run_id in view.log.records if run_id in runs or run_id in view.log.runs]
    paths = "".join(
        f'<polyline points="{svg_points(*overview.to_pixels(places))}" stroke="#fff" {line}/>'
        for run_id in drawn
        if view.frame_of(run_id) == MAP_FRAME and len(places := view.trajectory([run_id]).poses[:, :2, 3])
    )
    loops = [loop for loop in loops if view.frame_of(view.log.run_id(loop.node_a)) == MAP_FRAME]
    ends = (view.log.slots([loop.node_a, loop.node_b]) for loop in loops)
    links = "".join(f"M{x[a]:.1f},{y[a]:.1f}L{x[b]:.1f},{y[b]:.1f}" for a, b in ends)
    return (
        f'<figure><svg class="map" viewBox="{left:.0f} {top:.0f} {right - left:.0f} {bottom - top:.0f}">'
        f'<image href="data:image/png;base64,{image}" width="{width}" height="{height}"/>'
        f'{marks}{paths}<path d="{links}" stroke="#f43f5e" {line}/></svg>'
        f"<figcaption>The map from above, {(right - left) * overview.pixel:.0f} m across and coloured by height. "
        "The path is white, loops are red, and doubtful stretches are orange.</figcaption></figure>"
    )


def _drawn_span(map_pixels: Array, path_pixels: Array) -> tuple[float, float]:
    """Returns the range along one image axis that holds the map's pixels (N) and the path's (M), with a margin."""
    low = min(map_pixels.min(initial=10**6), path_pixels.min())
    high = max(map_pixels.max(initial=0), path_pixels.max())
    return low - REPORT.overview_margin, high + REPORT.overview_margin


def _charts(view: MapView, runs: list[str]) -> str:
    odometry, trajectory = view.trajectory(runs, optimised=False), view.trajectory(runs)
    seconds = (odometry.stamps - odometry.stamps[0]) / SECOND
    positions = odometry.poses[:, :3, 3]
    heights = {"odometry": positions[:, 2]}
    if len(trajectory.stamps) == len(positions):
        heights["optimised"] = trajectory.poses[:, 2, 3]
    speed = np.linalg.norm(np.diff(positions, axis=0), axis=1) / np.maximum(np.diff(seconds), 1e-3)
    charts = [
        line_chart("Height (m)", "seconds", seconds, heights),
        line_chart("Speed (m/s)", "seconds", seconds, {"speed": np.append(speed, speed[-1:] if len(speed) else 0)}),
    ]
    nodes = view.nodes_of(runs)
    return "".join(charts + _keyframe_charts(view, nodes, int(odometry.stamps[0])) if len(nodes) else charts)


def _keyframe_charts(view: MapView, nodes: Array, first_stamp: int) -> list[str]:
    """Returns the charts of what only keyframes record, from those `nodes` (N) that pruning has left."""
    by_keyframe = (view.log.column("stamp", nodes) - first_stamp) / SECOND
    keyframes = (view.log[node] for node in nodes.tolist())
    scans, degenerate, coasting, cpu = np.array(
        [(len(k.scan_stamps), k.degenerate_scans, k.coasting_scans, k.cpu_seconds) for k in keyframes]
    ).T
    quality = {
        "good": 100 * (scans - degenerate - coasting) / scans,
        "degenerate": 100 * degenerate / scans,
        "coasting": 100 * coasting / scans,
    }
    cost = 1e3 * cpu / scans
    cost = np.minimum(cost, REPORT.cpu_clip * np.percentile(cost, REPORT.cpu_percentile))
    return [
        line_chart("Tracking (% of scans)", "seconds", by_keyframe, quality),
        line_chart("Odometry's CPU for a scan (ms)", "seconds", by_keyframe, {"CPU": cost}),
    ]


def _loop_table(view: MapView, loops: list[Loop]) -> str:
    counts = Counter(f"accepted, found by {loop.found_by}" for loop in loops)
    counts.update("accepted, and folded into the graph by pruning" for _ in view.folded_loops())
    counts.update(
        f"{state.status}: {state.reason or 'by a user'}"
        for state in view.loops()
        if state.status in ("rejected", "vetoed")
    )
    counts.update(f"refused: {refusal.reason.partition(':')[0]}" for _, refusal in view.refusals())
    rows = "".join(f"<tr><td>{count}</td><td>{escape(outcome)}</td></tr>" for outcome, count in counts.items())
    return f"<h2>Loop candidates</h2><table>{rows}</table>" if rows else "<p>No place was visited twice.</p>"
