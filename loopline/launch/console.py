"""Prints the children's choices and warnings, progress bars, and the closing summary."""

import shlex
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from loopline.results.problem_text import describe
from loopline.thresholds import LAUNCH
from loopline_shared.runtime import LINK_LINE, READY

_VERDICT_COLOURS = {"good": "green", "doubtful": "yellow", "failed": "red"}

console = Console(highlight=False, markup=False, emoji=False, soft_wrap=True)


def show_log(child: str, level: str, message: str) -> None:
    """Prints a child's message. An error is left out: it ends its service, and the launcher then reports it once."""
    if message.startswith(LINK_LINE):  # the launcher runs both ends, and itself says when one dies
        return
    if level == "warning":
        console.print(f"warning: {message}", style="yellow")
    elif level == "info" and message != READY:
        console.print(f"  {message}", style="dim")


def progress_bars() -> Progress:
    columns = TextColumn("{task.description:<10}"), BarColumn(), MofNCompleteColumn(), TimeRemainingColumn()
    return Progress(*columns, console=console, transient=True, disable=not console.is_terminal)


def show_summary(summary: dict[str, Any], folder: Path) -> None:
    colour = _VERDICT_COLOURS[summary["verdict"]]
    console.print(f"Verdict: {summary['verdict']}.", style=f"bold {colour}")
    for problem in summary["problems"][: LAUNCH.printed_problems]:
        console.print(f"  {describe(problem, summary)}", style=colour)
    if (more := len(summary["problems"]) - LAUNCH.printed_problems) > 0:
        console.print(f"  and {more} more in summary.json", style=colour)
    if "localized" not in summary:
        counts = f"{summary['keyframes']} keyframes, {summary['loops']} loops, {summary['map_points']:,} points"
        console.print(f"Mapped {summary['scans']} scans over {summary['distance_m']:.0f} m: {counts}.", style="bold")
    elif summary["localized"]:
        first = f"the first fix took {summary['first_fix_seconds']:.1f} s of data"
        console.print(f"Localized {summary['poses']} of {summary['scans']} scans; {first}.", style="bold")
    else:
        console.print(
            f"Not localized: none of the {summary['scans']} scans was recognised in the map.", style="bold yellow"
        )
    if summary.get("wall_seconds"):
        console.print(
            f"It took {summary['wall_seconds']:.1f} s for {summary['recording_seconds']:.1f} s of data; "
            f"odometry used {summary['odometry_cpu_ms_per_scan']:.1f} ms of CPU a scan."
        )
    for warning in summary["warnings"]:
        console.print(f"warning: {warning}", style="yellow")
    serve = "." if "localized" in summary else f", or: loopline serve {shlex.quote(str(folder))}"
    console.print(f"Results are in {folder}. Open report.html there{serve}")
