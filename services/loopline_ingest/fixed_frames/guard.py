"""Refuses a recording whose scans are in a fixed frame, or reports it if that shows only after mapping began."""

from collections import deque
from collections.abc import Iterator

from loopline_ingest.fixed_frames.detector import FixedFrameDetector
from loopline_ingest.fixed_frames.thresholds import FRAME_CHECK
from loopline_ingest.recording import Notes, Reading
from loopline_shared.errors import InputError
from loopline_shared.messages import Problem, Scan

_FIX = (
    "use the LiDAR's own scans (FAST-LIO: /cloud_registered_body), "
    "or give its poses: /tf in a bag, VIEWPOINT in PCD files"
)


def with_frame_check(readings: Iterator[Reading | None], notes: Notes, *, live: bool) -> Iterator[Reading | None]:
    """Yields the same readings, and checks the frame of the scans among them.

    The start of a recording is buffered until the scene is seen to move, so that InputError is raised before mapping.
    """
    detector = FixedFrameDetector()
    buffered = deque() if live else _look_ahead(readings, detector)
    while buffered:
        yield buffered.popleft()
    for reading in readings:
        if isinstance(reading, Scan) and not detector.is_fixed:
            detector.add(reading)
            if detector.is_fixed:
                notes.report_problem(fixed_frame_problem(_evidence(detector)))
        yield reading
    if detector.is_likely_fixed and not detector.is_fixed:
        notes.report_problem(fixed_frame_problem("the scene never moves in them while the sensor does"))


def fixed_frame_problem(evidence: str) -> Problem:
    return Problem(code="fixed_frame", is_fatal=True, message=_message(evidence))


def _look_ahead(readings: Iterator[Reading | None], detector: FixedFrameDetector) -> deque[Reading | None]:
    buffered: deque[Reading | None] = deque()
    points = 0
    for reading in readings:
        buffered.append(reading)
        if isinstance(reading, Scan):
            detector.add(reading, thoroughly=True)
            points += len(reading.points)
        if detector.is_fixed:
            raise InputError(_message(_evidence(detector)))
        max_points = (
            FRAME_CHECK.max_points_if_unsure if detector.is_still or detector.is_travelling else FRAME_CHECK.max_points
        )
        if detector.is_trusted or points > max_points or len(buffered) > FRAME_CHECK.max_readings:
            break
    return buffered


def _evidence(detector: FixedFrameDetector) -> str:
    return f"the scene stays in place while the bulk of the points travels {detector.metres:.0f} m"


def _message(evidence: str) -> str:
    return f"the scans are in a fixed frame such as odom or map, not the sensor's: {evidence}; {_FIX}"
