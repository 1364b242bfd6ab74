"""Puts all sensors on one clock, by when their messages arrived, and bridges a clock that jumps."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median_low

from loopline_ingest.recording import GNSS, IMU, Notes
from loopline_shared.geometry.time import SECOND, format_seconds, to_nanoseconds, to_seconds

_UNIX = 10**9 * SECOND  # stamps before 2001 count from a boot or a simulation's start
_APART = SECOND // 2  # beyond any driver's delay; odometry finds what is left by itself
_PERSISTS = SECOND // 4


@dataclass
class _Clock:
    shift: int
    delay: int  # arrival minus shifted stamp, as it usually is
    last: tuple[int, int] | None = None  # the arrival and the shifted stamp of the last sound reading
    astray: tuple[int, int] | None = None  # when the stamps first jumped, and by how much


class Clocks:
    def __init__(self, main: str, imu_offset: float | None, notes: Notes) -> None:
        self._main, self._imu_offset, self._notes = main, imu_offset, notes
        self._clocks: dict[str, _Clock] = {}
        self._last_jump = 0

    def learn(self, sensor: str, pairs: Sequence[tuple[int, int]]) -> None:
        """From arrivals and stamps; the main LiDAR's first."""
        if not pairs:
            return
        delay, main = median_low(arrival - stamp for arrival, stamp in pairs), self._clocks.get(self._main)
        if sensor == self._main or main is None:
            shift = delay if pairs[0][1] < _UNIX <= pairs[0][0] else 0
            self._notes.chose(
                f"{sensor} clock", "not Unix time, so moved to the recorder's" if shift else "its own stamps"
            )
        else:
            apart = delay - main.shift - main.delay
            apart = apart if abs(apart) > (4 * _APART if sensor == GNSS else _APART) else 0
            if sensor == IMU and self._imu_offset is not None:
                apart = to_nanoseconds(self._imu_offset)
            elif apart:
                self._notes.warn(
                    f"the {sensor} clock is {to_seconds(-apart):+.3f} s from the LiDAR's; matched by arrival times"
                )
            shift, finding = main.shift + apart, f"{to_seconds(apart):+.3f} s added" if apart else "the LiDAR's"
            self._notes.chose(f"{sensor} clock", finding, "input.imu_clock_offset" * (sensor == IMU))
        self._clocks[sensor] = _Clock(shift, delay - shift)

    def shift(self, sensor: str, arrival: int, stamp: int) -> int | None:
        """What to add to a stamp; None to drop a reading whose time has jumped, until the jump is seen to stay."""
        if sensor not in self._clocks:
            self.learn(sensor, [(arrival, stamp)])
        clock = self._clocks[sensor]
        if clock.last:
            passed, advanced = arrival - clock.last[0], stamp + clock.shift - clock.last[1]
            if (
                (advanced < 0 or advanced > 2 * _APART)
                and abs(advanced - passed) > _APART
                and not self._follows(sensor, arrival, stamp)
            ):
                self._notes.skip(f"{sensor} readings whose time jumped", f"by {to_seconds(advanced):+.2f} s")
                return None
        clock.last, clock.astray = (arrival, stamp + clock.shift), None
        clock.delay += (arrival - clock.last[1] - clock.delay) // 50
        return clock.shift

    def _follows(self, sensor: str, arrival: int, stamp: int) -> bool:
        clock = self._clocks[sensor]
        jump = arrival - clock.delay - stamp - clock.shift
        if abs(jump) < _APART:  # the arrivals were uneven, not the stamps
            return True
        if clock.astray is None or abs(jump - clock.astray[1]) > _APART:
            clock.astray = arrival, jump
        if arrival - clock.astray[0] < _PERSISTS:
            return False
        # Sensors that share a clock jump alike, and a glitch jumps back by as much: both must cancel exactly.
        jump = next((known for known in (self._last_jump, -self._last_jump) if abs(jump - known) < _PERSISTS / 2), jump)
        clock.shift, self._last_jump = clock.shift + jump, jump
        when = format_seconds(stamp + clock.shift)[:-7]
        self._notes.warn(
            f"the {sensor} clock jumped by {to_seconds(-jump):+.2f} s at {when}; later stamps go on from before it"
        )
        return True
