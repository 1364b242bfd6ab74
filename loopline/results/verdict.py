"""Gives a result its verdict: good, doubtful or failed, with the problems that it rests on."""

from collections.abc import Iterator, Sequence
from typing import Any

from loopline.results.map_checks import check_map
from loopline.results.thresholds import MAP_CHECKS
from loopline_shared.geometry.time import to_seconds
from loopline_shared.messages import Cloud, EndOfRun, Problem
from loopline_shared.store.map_view import MapView


def find_problems(view: MapView, runs: list[str], ends: Sequence[EndOfRun]) -> list[Problem]:
    """Returns the problems that the robot reported of these runs, and those that their map shows."""
    problems = [problem for end in ends for problem in end.problems]
    for nodes in (view.log.runs[run_id] for run_id in runs):

        def fetch(indices: Sequence[int], nodes: list[int] = nodes) -> list[Cloud | None]:
            return view.source.clouds([nodes[index] for index in indices])

        if not view.log[nodes[0]].is_guest:
            problems += check_map([view.log[node] for node in nodes], view.poses[nodes], fetch)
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
    main = view.frame_of(next(iter(view.log.runs)))
    for run_id in runs:
        first, last = (view.log[view.log.runs[run_id][at]] for at in (0, -1))
        if first.is_guest and run_id not in located:
            code, outcome = "not_localized", "has no pose"
        elif not first.is_guest and view.frame_of(run_id) != main:
            code, outcome = "not_joined", "keeps a frame of its own"
        else:
            continue
        yield Problem(
            code=code,
            message=f"no place of this stretch was recognised in the map, so it {outcome}; it must overlap the map "
            "for some tens of metres",
            start=int(first.scan_stamps[0]),
            end=last.stamp,
            is_fatal=first.is_guest and not located.keys() & runs,
        )
