"""What every reader gives: a rig, a stream of readings, and notes on what it chose and what was wrong."""

import logging
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from loopline_shared.messages import Fix, Rig, Scan

log = logging.getLogger("ingest")


class ImuSample(NamedTuple):
    """Lighter than an Imu message; samples are batched before they are sent."""

    stamp: int
    acceleration: tuple[float, float, float]
    angular_velocity: tuple[float, float, float]


Reading = Scan | ImuSample | Fix


class Notes:
    def __init__(self) -> None:
        self.choices: dict[str, str] = {}
        self.skipped: Counter[str] = Counter()
        self._first_cause: dict[str, str] = {}
        self._warnings: list[str] = []

    def chose(self, subject: str, choice: str) -> None:
        self.choices[subject] = choice
        log.info("%s: %s", subject, choice)

    def warn(self, warning: str) -> None:
        if warning not in self._warnings:
            self._warnings.append(warning)
            log.warning(warning)

    def skip(self, what: str, cause: object) -> None:
        """Counts a dropped reading; `what` is a plural such as 'unreadable scans'."""
        if what not in self.skipped:
            self._first_cause[what] = str(cause)
            log.warning("skipping %s: %s", what, cause)
        self.skipped[what] += 1

    @property
    def warnings(self) -> list[str]:
        counted = (f"skipped {what}: {n} (the first: {self._first_cause[what]})" for what, n in self.skipped.items())
        return [*self._warnings, *counted]


@dataclass
class Recording:
    rig: Rig
    scan_count: int
    has_imu: bool
    readings: Iterable[Reading]  # lazy, and roughly in time order
