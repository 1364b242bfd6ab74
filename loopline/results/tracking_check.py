"""Tracks a short input in this process and judges it, with no services and no files."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from loopline_odometry.session import Session
from loopline_odometry.warm_up import warm_up
from loopline_shared.config.settings import Settings
from loopline_shared.judging.map_checks import check_map
from loopline_shared.messages import Cloud, EndOfRun, Fix, Imu, Keyframe, Problem, Rig, Scan, Wheels
from loopline_shared.store.keyframe_log import KeyframeLog


class TrackingCheck(NamedTuple):
    """Holds how far a short input was tracked, and what was wrong with it."""

    scans: int
    metres: float  # travelled
    warnings: list[str]
    problems: list[Problem]


def check_tracking(messages: Iterable[Scan | Imu | Wheels | Fix], rig: Rig, settings: Settings) -> TrackingCheck:
    warm_up(settings.odometry)
    session = Session(settings, rig.model_copy(update={"hindsight": True}))
    outputs = [output for message in messages for output in session.add(message)] + session.end([])
    ends = [output for output in outputs if isinstance(output, EndOfRun)]
    log = KeyframeLog(output for output in outputs if isinstance(output, Keyframe))
    problems = [problem for end in ends for problem in end.problems]

    def fetch(nodes: Sequence[int]) -> list[Cloud | None]:
        return [keyframe.cloud.unpack() if keyframe.cloud else None for keyframe in log.keyframes(nodes)]

    for nodes in log.runs.values():
        problems += check_map(log, nodes, log.column("odom_from_lidar", nodes), fetch)
    metres = sum(record.travel for record in log.records.values())
    return TrackingCheck(
        sum(end.scans for end in ends), metres, [text for end in ends for text in end.warnings], problems
    )
