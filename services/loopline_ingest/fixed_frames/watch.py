"""Notices scans that are in a fixed frame, from their points alone.

In a frame that moves with the sensor, the scene slides past while the bulk of the points stays around the origin. In
a fixed frame the scene stays, and the bulk of the points travels with the sensor.
"""

from typing import NamedTuple

import numpy as np

from loopline_ingest.fixed_frames.overlap import Outline, overlap, resampled_share
from loopline_shared.geometry.time import SECOND
from loopline_shared.messages import Scan

# Lengths are in spreads: the median distance of a scan's points from their centre.
_LOOK_EVERY = 19 * SECOND // 100  # at 30 m/s, a step in a street takes this long
_COMPARE_EVERY = SECOND  # while the centre stays, and only when looking thoroughly
_SHORTEST_INPUT = 5 * SECOND // 2  # in less, a scene may stay by chance
_FEWEST_POINTS = 200  # fewer have no steady centre
_STEP = 0.3  # of the centre, after which the scene is compared
_LEAST_OVERLAP = 0.5  # over a step; KITTI and Hilti in a fixed frame have 0.8, NCLT's sparse scans 0.5 to 0.8
_CLEAR_OVERLAP = 0.7  # Hilti in its own frame has up to 0.66
_STILL_OVERLAP = 0.8  # a parked sensor has more; KITTI on the move has 0.65
_LONGEST_STEP = 0.44  # that counts as travel; the centre leaps when something comes before the sensor
_SURE_TRAVEL = 3.0  # of the centre; covering a narrow-field sensor bit by bit moves it by up to 2
_RESAMPLED_TRAVEL = 1.5  # is enough if surfaces gain and lose points; NCLT in its own frame has up to 0.9
_CLEAR_TRAVEL = 0.9  # is enough if the scene has never moved, and clearly stays
_LEAST_SWING = 0.15  # of the points' mean direction, per spread travelled up to one; Hilti in a fixed frame has 0.19
_FAR = 4.0  # from the origin, where travel along the line of sight changes no direction
_NARROW_BEARING = 0.88  # along its axis, the mean direction of a 70 degree field has 0.9 or more
_NARROWEST = 12.0  # from the origin; a field of 15 degrees puts a wall at 11
_LEAST_GAIN = 0.1  # in overlap, of a scene that stays over one that follows the centre; KITTI has 0.11 to 0.18
_LEAST_RESAMPLED = 0.07  # of the voxels; NCLT, KITTI and Hilti in a fixed frame have 0.09 to 0.22
_MOVES_TO_TRUST = 2  # more comparisons in which the scene moved than stayed
_STEPS_TO_TRUST = 30  # that lead nowhere, as when a sensor sways in a corridor; they end the watch
_MOVES_TO_STOP = 10  # comparisons as above, after which the watch ends
_MOST_TRUSTED_LOOKS = 150  # half a minute, after which it ends too


class _Step(NamedTuple):
    """Of the centre, while the scene stayed."""

    overlap: float
    gain: float
    resampled: float


class FrameWatch:
    """Takes one LiDAR's scans in order. Once the scene is known to move, it costs nothing more."""

    def __init__(self) -> None:
        self.is_fixed = False
        self.is_still = True  # the latest comparison showed nothing moving
        self.metres = 0.0  # that the centre has travelled while the scene stayed
        self._ends: tuple[Outline, Outline] | None = None  # of that travel
        self._steps: list[_Step] = []
        self._widest = 0.0  # spread on the way
        self._began = self._looked = self._compared = self._trusted_looks = self._moves = 0
        self._has_moved = self._has_stayed_clearly = False

    @property
    def is_trusted(self) -> bool:
        """The frame seems to move with the sensor."""
        return self._moves >= _MOVES_TO_TRUST or len(self._steps) >= _STEPS_TO_TRUST

    @property
    def is_travelling(self) -> bool:
        return bool(self._steps)

    @property
    def is_likely_fixed(self) -> bool:
        """For the end of an input whose sensor did not go far enough to be sure."""
        is_long_enough = self._looked - self._began >= _SHORTEST_INPUT
        return self._has_stayed_clearly and is_long_enough and not (self._has_moved or self.is_trusted)

    def add(self, scan: Scan, *, thoroughly: bool = False) -> None:
        """Looking `thoroughly` also shows a moving scene while the centre stays, which builds trust sooner."""
        is_due = self._ends is None or abs(scan.stamp - self._looked) >= _LOOK_EVERY
        if self._is_over or not is_due or len(scan.points) < _FEWEST_POINTS:
            return
        self._looked, outline = scan.stamp, Outline(scan.points)
        self._trusted_looks += self.is_trusted
        if self._ends is None:
            self._began = scan.stamp
            self._restart(outline)
            return
        start, last = self._ends
        spread = max(outline.spread, last.spread)
        is_step = bool(np.linalg.norm(outline.centre - last.centre) >= _STEP * spread)
        if not (is_step or (thoroughly and abs(scan.stamp - self._compared) >= _COMPARE_EVERY)):
            return
        self._compared, shared = scan.stamp, overlap(outline.points, last.points, spread)
        self.is_still = not is_step and shared > _STILL_OVERLAP
        if is_step:  # both ways, or a sensor that is being covered would seem to travel
            shared = min(shared, overlap(last.points, outline.points, spread))
        if shared < _LEAST_OVERLAP:
            self._moves, self._has_moved = self._moves + 1, True
            self._restart(outline)
        elif is_step:
            followed = overlap(outline.points - (outline.centre - last.centre), last.points, spread)
            self._steps.append(_Step(shared, shared - followed, resampled_share(outline, last, spread)))
            self._ends, self._widest, self._moves = (start, outline), max(self._widest, spread), max(self._moves - 1, 0)
            self._judge(start, outline)

    @property
    def _is_over(self) -> bool:
        is_sure = self._moves >= _MOVES_TO_STOP or self._trusted_looks > _MOST_TRUSTED_LOOKS
        return self.is_fixed or is_sure or len(self._steps) >= _STEPS_TO_TRUST

    def _restart(self, outline: Outline) -> None:
        self._ends, self._steps, self._widest, self._compared = (outline, outline), [], outline.spread, self._looked

    def _judge(self, start: Outline, end: Outline) -> None:
        self.metres = float(np.linalg.norm(end.centre - start.centre))
        usual = _Step(*np.mean(self._steps, axis=0))
        travel = min(self.metres / self._widest, _LONGEST_STEP * len(self._steps))
        is_far = np.linalg.norm(start.centre) > _FAR * start.spread
        if not (_swings(start, end, self._widest) or (is_far and usual.gain > _LEAST_GAIN)):
            self._has_stayed_clearly = False
            return
        is_clear = usual.overlap > _CLEAR_OVERLAP and usual.gain > _LEAST_GAIN and usual.resampled > _LEAST_RESAMPLED
        is_clear = is_clear and not self._has_moved and not _could_be_narrow_field(start)
        self._has_stayed_clearly = is_clear
        is_resampled = usual.resampled > _LEAST_RESAMPLED
        self.is_fixed = travel >= (_CLEAR_TRAVEL if is_clear else _RESAMPLED_TRAVEL if is_resampled else _SURE_TRAVEL)


def _could_be_narrow_field(outline: Outline) -> bool:
    """Such a sensor looks along an axis of its frame. Its points travel far when it only tilts."""
    is_along_axis = np.abs(outline.bearing).max() > _NARROW_BEARING
    return bool(is_along_axis and np.linalg.norm(outline.centre) < _NARROWEST * outline.spread)


def _swings(start: Outline, end: Outline, spread: float) -> bool:
    """Whether the points lie in other directions from the origin than before, as far as their travel implies."""
    distance, travel = (float(np.linalg.norm(each)) / spread for each in (start.centre, end.centre - start.centre))
    return bool(np.linalg.norm(end.bearing - start.bearing) * max(distance, 1.0) > _LEAST_SWING * min(travel, 1.0))
