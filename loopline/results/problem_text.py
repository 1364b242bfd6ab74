"""Words a problem of summary.json as a sentence, for the terminal and the report."""

from typing import Any

from loopline.results.thresholds import REPORT


def describe(problem: dict[str, Any], summary: dict[str, Any]) -> str:
    start, end = (problem[edge] - summary["first_time"] for edge in ("start", "end"))
    is_whole = end - start > summary["recording_seconds"] - REPORT.whole_run_slack
    when = "throughout" if is_whole else f"from {start:.1f} to {end:.1f} s"
    return f"{problem['code']}, {when}: {problem['message']}"
