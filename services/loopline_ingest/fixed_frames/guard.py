"""Refuses a recording whose scans are in a fixed frame, or reports it if that shows only after mapping began."""

from collections import deque
from collections.abc import Iterator

from loopline_ingest.fixed_frames.watch import FrameWatch
from loopline_ingest.recording import Notes, Reading
from loopline_shared.errors import InputError
from loopline_shared.messages import Problem, Scan

_FIX = (
    "use the LiDAR's own scans (FAST-LIO: /cloud_registered_body), "
    "or give its poses: /tf in a bag, VIEWPOINT in PCD files"
)
_MOST_POINTS = 2_000_000  # held while the scene changes, about 40 MB
_MOST_POINTS_IF_UNSURE = 6_000_000  # held while the rig stands still or the points travel
_MOST_READINGS = 50_000  # some minutes of an IMU


def guarded(readings: Iterator[Reading | None], notes: Notes, *, live: bool) -> Iterator[Reading | None]:
    """The same readings. A recording's first are held back until the scene is seen to move."""
    watch = FrameWatch()
    held = deque() if live else _look_ahead(readings, watch)
    while held:
        yield held.popleft()
    for reading in readings:
        if isinstance(reading, Scan) and not watch.is_fixed:
            watch.add(reading)
            if watch.is_fixed:
                notes.doubt(fixed_frame_problem(_evidence(watch)))
        yield reading
    if watch.is_likely_fixed and not watch.is_fixed:
        notes.doubt(fixed_frame_problem("the scene never moves in them while the sensor does"))


def fixed_frame_problem(evidence: str) -> Problem:
    return Problem(code="fixed_frame", is_fatal=True, message=_message(evidence))


def _look_ahead(readings: Iterator[Reading | None], watch: FrameWatch) -> deque[Reading | None]:
    held: deque[Reading | None] = deque()
    points = 0
    for reading in readings:
        held.append(reading)
        if isinstance(reading, Scan):
            watch.add(reading, thoroughly=True)
            points += len(reading.points)
        if watch.is_fixed:
            raise InputError(_message(_evidence(watch)))
        most = _MOST_POINTS_IF_UNSURE if watch.is_still or watch.is_travelling else _MOST_POINTS
        if watch.is_trusted or points > most or len(held) > _MOST_READINGS:
            break
    return held


def _evidence(watch: FrameWatch) -> str:
    return f"the scene stays in place while the bulk of the points travels {watch.metres:.0f} m"


def _message(evidence: str) -> str:
    return f"the scans are in a fixed frame such as odom or map, not the sensor's: {evidence}; {_FIX}"
