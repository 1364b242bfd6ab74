"""Sorts an Ouster's packets into sweeps by their frame_id, whether they come swapped, twice or not at all."""

from collections import deque
from dataclasses import dataclass, field

from loopline_ingest.packets.thresholds import SWEEPS
from loopline_ingest.recording import Notes
from loopline_shared.arrays import Array

Sweep = list[Array]  # the valid columns of each packet, in order


@dataclass(eq=False)
class _Frame:
    """The packets of one frame_id so far."""

    frame_id: int
    time: int  # ns, of the packet that came first
    packets: dict[int, Array] = field(default_factory=dict)  # by their place in the sweep
    passed_over: int = 0  # packets of other frames since its own latest

    def takes(self, frame_id: int, place: int, time: int) -> bool:
        """An id comes again once the counter wraps or the sensor restarts, so the time must agree too."""
        if frame_id != self.frame_id or abs(time - self.time) > SWEEPS.max_frame_span:
            return False
        return place not in self.packets or int(self.packets[place]["time"][0]) == time


class FrameAssembler:
    """Passes on a sweep as soon as it is whole. One with a gap waits for a few packets of the next."""

    def __init__(self, window: list[int], columns_per_packet: int, sensor: str, notes: Notes) -> None:
        """`window` lists the columns that the sensor sends. `sensor` names it in warnings."""
        self._per_packet = columns_per_packet
        self._column_count = len(window)
        self._places = {column // columns_per_packet for column in window}
        self._sensor = sensor
        self._notes = notes
        self._open: list[_Frame] = []
        self._closed: deque[_Frame] = deque(maxlen=SWEEPS.remembered_frames)

    def add(self, frame_id: int, columns: Array) -> list[Sweep]:
        """Takes the (N,) valid columns of one packet, and returns the sweeps that end with it."""
        place, time = int(columns["id"][0]) // self._per_packet, int(columns["time"][0])
        self._places.add(place)  # the window may have been widened since the metadata was saved
        known = reversed([*self._closed, *self._open])
        frame = next((each for each in known if each.takes(frame_id, place, time)), None)
        if frame is None:
            frame = _Frame(frame_id, time)
            self._open.append(frame)
        elif place in frame.packets:
            self._notes.skip_packets("repeated", f"repeated packets of {self._sensor}", f"in frame {frame_id}")
            return []
        elif frame in self._closed:
            what = f"packets of {self._sensor} that came after their sweep"
            self._notes.skip_packets("late", what, f"in frame {frame_id}")
            return []
        frame.packets[place] = columns
        for each in self._open:
            each.passed_over = 0 if each is frame else each.passed_over + 1
        due = [each for each in self._open if each.passed_over > SWEEPS.max_reordering or self._is_whole(each)]
        # Sweeps leave in the order of their time. A stray packet, which makes no sweep, ends no other frame.
        newest = max((each.time for each in due if self._is_half(each)), default=-1)
        return self._close([each for each in self._open if each in due or each.time < newest], is_interrupted=False)

    def finish(self) -> list[Sweep]:
        """Returns the sweeps in progress of which at least half is there."""
        return self._close(self._open, is_interrupted=True)

    def _close(self, frames: list[_Frame], *, is_interrupted: bool) -> list[Sweep]:
        sweeps = []
        for frame in sorted(frames, key=lambda each: each.time):
            is_cut_off = not self._closed or (is_interrupted and len(self._open) == 1)  # by the input's start or end
            if not is_cut_off:
                self._count_losses(frame)
            if self._is_half(frame):
                sweeps.append([frame.packets[place] for place in sorted(frame.packets)])
            self._open.remove(frame)
            self._closed.append(frame)
        return sweeps

    def _count_losses(self, frame: _Frame) -> None:
        where = f"in frame {frame.frame_id}"
        if not self._is_half(frame):
            what = f"packets of {self._sensor} that make less than half a sweep"
            self._notes.skip_packets("unused", what, where, len(frame.packets))
        elif missing := len(self._places) - len(frame.packets):
            self._notes.skip_packets("lost", f"packets of {self._sensor} that did not come in time", where, missing)

    def _is_whole(self, frame: _Frame) -> bool:
        return len(frame.packets) == len(self._places)

    def _is_half(self, frame: _Frame) -> bool:
        return 2 * sum(map(len, frame.packets.values())) >= self._column_count
