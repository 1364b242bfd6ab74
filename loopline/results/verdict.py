"""Gives a result its verdict: good, doubtful or failed, with the problems that it rests on."""

from collections.abc import Iterator, Sequence
from typing import Any

from loopline_shared.geometry.time import to_seconds
from loopline_shared.judging.map_checks import check_map
from loopline_shared.judging.thresholds import MAP_CHECKS
from loopline_shared.messages import EndOfRun, Problem
from loopline_shared.store.cloud_cache import Fetch
from loopline_shared.store.map_view import MapView


def find_problems(
    view: MapView, runs: list[str], ends: Sequence[EndOfRun], fetch: Fetch | None = None
) -> list[Problem]:
    """Returns the problems that the robot reported of these runs, and those that their map shows."""
    problems = [problem for end in ends for problem in end.problems]
    for record in (view.log.records[run_id] for run_id in runs):
        if record.problems is not None:  # upkeep judged it, before pruning took away some of the evidence
            problems += record.problems
        elif not record.is_guest and (nodes := view.log.runs.get(record.run_id)):
            problems += check_map(view.log, nodes, view.poses_of(nodes), fetch or view.source.clouds)
    return problems + list(_unplaced_runs(view, runs))


def empty_map(map_points: int) -> list[Problem]:
    if map_points >= MAP_CHECKS.fewest_map_points:
        return []
    message = (
        f"the map has {map_points} points; check that the scans are in metres, and the settings "
        "odometry.min_range and max_range, and map.resolution"
    )
    return [Problem(code="empty_map", message=message, is_fatal=True)]


def verdict_of(problems: Sequence[Problem]) -> str:
    if any(problem.is_fatal for problem in problems):
        return "failed"
    return "doubtful" if problems else "good"


def to_summary(problems: Sequence[Problem], first: int, last: int) -> dict[str, Any]:
    """Returns the head of summary.json, with fatal problems first. `first` and `last` are the input's stamps."""
    listed = [
        {
            "code": problem.code,
            "start": to_seconds(first if problem.start is None else min(max(problem.start, first), last)),
            "end": to_seconds(last if problem.end is None else min(max(problem.end, first), last)),
            "message": problem.message,
        }
        for problem in sorted(problems, key=lambda problem: (not problem.is_fatal, problem.start or first))
    ]
    return {"verdict": verdict_of(problems), "problems": listed}


def _unplaced_runs(view: MapView, runs: list[str]) -> Iterator[Problem]:
    located = view.solution.located if view.solution else {}
    main = view.frame_of(next(iter(view.log.records)))
    for run_id in runs:
        record = view.log.records[run_id]
        if record.is_guest and run_id not in located:
            code, outcome = "not_localized", "has no pose"
        elif not record.is_guest and view.frame_of(run_id) != main:
            code, outcome = "not_joined", "keeps a frame of its own"
        else:
            continue
        yield Problem(
            code=code,
            message=f"no place of this stretch was recognised in the map, so it {outcome}; it must overlap the map "
            "for some tens of metres",
            start=record.first_stamp,
            end=record.last_stamp,
            is_fatal=record.is_guest and not located.keys() & runs,
        )
