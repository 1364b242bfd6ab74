"""Relates the clocks of several LiDARs by the arrival times of their packets."""

from loopline_ingest.packets.thresholds import DELAYS


class Delay:
    """Follows the least recent delay from a packet's stamp to its arrival, which is its clock's offset but for latency.

    LiDARs without PTP count from their own power-up, so they differ by too little to be seen in whole scans.
    """

    def __init__(self) -> None:
        self._least: list[int] = []  # ns, in the previous window and in this one
        self._began = 0  # ns, this window

    def add(self, arrival: int, stamp: int) -> None:
        delay = arrival - stamp
        if not self._least or delay - min(self._least) > DELAYS.max_latency:  # the clock was set back
            self._least, self._began = [delay], arrival
        elif arrival - self._began > DELAYS.window:
            self._least, self._began = [self._least[-1], delay], arrival
        else:
            self._least[-1] = min(self._least[-1], delay)

    def offset_to(self, main: "Delay") -> int:
        """Returns the ns that bring this LiDAR's stamps onto the other's clock; 0 if the two seem synchronised."""
        offset = min(self._least) - min(main._least) if self._least and main._least else 0
        return offset if abs(offset) > DELAYS.max_synchronised else 0
