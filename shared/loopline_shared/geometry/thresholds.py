"""The thresholds for joining moments into stretches of time."""

from dataclasses import dataclass

from loopline_shared.geometry.time import SECOND


@dataclass(frozen=True)
class StretchThresholds:
    """Decides when two stretches become one."""

    longest_pause: int = 2 * SECOND  # nanoseconds: a shorter pause does not end a stretch
    most_stretches: int = 50  # stretches: later ones join the last, so that a run of years needs no more memory


STRETCHES = StretchThresholds()
