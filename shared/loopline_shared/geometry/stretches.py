"""Joins the moments at which a check failed into stretches."""

from typing import NamedTuple

from loopline_shared.geometry.thresholds import STRETCHES


class Stretch(NamedTuple):
    """Describes an interval of time in which a check failed."""

    start: int  # nanoseconds
    end: int  # nanoseconds
    worst: float  # the largest value of the check's own measure


def extended(stretches: list[Stretch], new: Stretch) -> list[Stretch]:
    """Returns the stretches in time order, with one more that may overlap any of them."""
    joined: list[Stretch] = []
    for each in sorted([*stretches, new]):
        if joined and (
            each.start <= joined[-1].end + STRETCHES.longest_pause or len(joined) == STRETCHES.most_stretches
        ):
            last = joined.pop()
            each = Stretch(last.start, max(last.end, each.end), max(last.worst, each.worst))
        joined.append(each)
    return joined
