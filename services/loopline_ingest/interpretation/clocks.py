"""Puts all sensors on one clock by their messages' arrival times, and bridges jumps of a clock."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median_low

from loopline_ingest.interpretation.thresholds import CLOCKS
from loopline_ingest.recording import GNSS, IMU, Notes
from loopline_shared.geometry.time import SECOND, format_seconds, to_nanoseconds, to_seconds

_UNIX = 10**9 * SECOND  # stamps before 2001 count from a boot or a simulation's start


@dataclass
class _Clock:
    """The state of one sensor's clock. All times are in nanoseconds."""

    offset: int  # added to the sensor's stamps
    delay: int  # the usual arrival time minus corrected stamp
    last: tuple[int, int] | None = None  # the arrival time and corrected stamp of the last accepted reading
    pending_jump: tuple[int, int] | None = None  # the arrival time at which the stamps first jumped, and the jump


class Clocks:
    """Keeps the time offset that brings each sensor's stamps onto the main LiDAR's clock."""

    def __init__(self, main: str, imu_offset: float | None, notes: Notes) -> None:
        self._main = main
        self._imu_offset = imu_offset
        self._notes = notes
        self._clocks: dict[str, _Clock] = {}
        self._last_jump = 0

    @property
    def main_offset(self) -> int:
        """The ns that are now added to the main LiDAR's stamps."""
        return self._clocks[self._main].offset if self._main in self._clocks else 0

    def learn(self, sensor: str, pairs: Sequence[tuple[int, int]]) -> None:
        """Estimates a sensor's offset from (arrival time, stamp) pairs in ns. Call it for the main LiDAR first."""
        if not pairs:
            return
        delay = median_low(arrival - stamp for arrival, stamp in pairs)
        main = self._clocks.get(self._main)
        if sensor == self._main or main is None:
            first_arrival, first_stamp = pairs[0]
            offset = delay if first_stamp < _UNIX <= first_arrival else 0
            self._notes.chose(
                f"{sensor} clock", "not Unix time, so moved to the recorder's" if offset else "its own stamps"
            )
        else:
            difference = delay - main.offset - main.delay
            if abs(difference) <= (CLOCKS.max_gnss_delay if sensor == GNSS else CLOCKS.max_delay):
                difference = 0
            if sensor == IMU and self._imu_offset is not None:
                difference = to_nanoseconds(self._imu_offset)
            elif difference:
                self._notes.warn(
                    f"the {sensor} clock is {to_seconds(-difference):+.3f} s from the LiDAR's; matched by arrival times"
                )
            offset = main.offset + difference
            finding = f"{to_seconds(difference):+.3f} s added" if difference else "the LiDAR's"
            self._notes.chose(f"{sensor} clock", finding, "input.imu_clock_offset" if sensor == IMU else "")
        self._clocks[sensor] = _Clock(offset, delay - offset)

    def offset(self, sensor: str, arrival: int, stamp: int) -> int | None:
        """Returns the ns to add to `stamp`, or None to drop a reading whose time jumped until the jump persists."""
        if sensor not in self._clocks:
            self.learn(sensor, [(arrival, stamp)])
        clock = self._clocks[sensor]
        if clock.last:
            last_arrival, last_stamp = clock.last
            passed = arrival - last_arrival
            advanced = stamp + clock.offset - last_stamp
            is_irregular = advanced < 0 or advanced > CLOCKS.max_stamp_step
            has_jumped = is_irregular and abs(advanced - passed) > CLOCKS.max_delay
            if has_jumped and not self._accept_jump(sensor, arrival, stamp):
                self._notes.skip(f"{sensor} readings whose time jumped", f"by {to_seconds(advanced):+.2f} s")
                return None
        clock.last = (arrival, stamp + clock.offset)
        clock.pending_jump = None
        clock.delay += (arrival - clock.last[1] - clock.delay) // CLOCKS.delay_smoothing
        return clock.offset

    def _accept_jump(self, sensor: str, arrival: int, stamp: int) -> bool:
        """Returns whether to accept a stamp that jumped. A jump that persists is added to the offset."""
        clock = self._clocks[sensor]
        jump = arrival - clock.delay - stamp - clock.offset
        if abs(jump) < CLOCKS.max_delay:  # the arrivals were uneven, not the stamps
            return True
        if clock.pending_jump is None or abs(jump - clock.pending_jump[1]) > CLOCKS.max_delay:
            clock.pending_jump = arrival, jump
        if arrival - clock.pending_jump[0] < CLOCKS.min_jump_duration:
            return False
        # Sensors that share a clock jump alike, and a glitch jumps back by as much: both must cancel exactly.
        for known in (self._last_jump, -self._last_jump):
            if abs(jump - known) < CLOCKS.same_jump:
                jump = known
                break
        clock.offset += jump
        self._last_jump = jump
        when = format_seconds(stamp + clock.offset)[:-7]
        self._notes.warn(
            f"the {sensor} clock jumped by {to_seconds(-jump):+.2f} s at {when}; later stamps go on from before it"
        )
        return True
