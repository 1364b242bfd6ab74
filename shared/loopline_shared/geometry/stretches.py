"""Joins the moments at which a check failed into stretches."""

from typing import NamedTuple

from loopline_shared.geometry.time import SECOND

_JOINED = 2 * SECOND  # a shorter pause does not end a stretch
_MOST_STRETCHES = 50  # later ones are joined to the last, so that a run of years needs no more memory


class Stretch(NamedTuple):
    start: int
    end: int
    worst: float  # the largest value of the check's own measure


def extended(stretches: list[Stretch], new: Stretch) -> list[Stretch]:
    """The stretches in time order, with one more that may overlap any of them."""
    joined: list[Stretch] = []
    for each in sorted([*stretches, new]):
        if joined and (each.start <= joined[-1].end + _JOINED or len(joined) == _MOST_STRETCHES):
            last = joined.pop()
            each = Stretch(last.start, max(last.end, each.end), max(last.worst, each.worst))
        joined.append(each)
    return joined
