"""Detects scans that are in a fixed frame, from their points alone.

In a frame that moves with the sensor, the scene slides past while the bulk of the points stays around the origin. In
a fixed frame the scene stays, and the bulk of the points travels with the sensor.
"""

from typing import NamedTuple

import numpy as np

from loopline_ingest.fixed_frames.overlap import CloudSample, overlap, resampled_share
from loopline_ingest.fixed_frames.thresholds import DETECTION
from loopline_shared.messages import Scan


class _CentreStep(NamedTuple):
    """How two scans compare across one step of their centre, during which the scene stayed in place."""

    overlap: float
    gain: float  # the overlap as they are, minus the overlap with their centres aligned
    resampled: float  # see resampled_share


class FixedFrameDetector:
    """Decides from one LiDAR's scans, in order, whether they are in a fixed frame. It idles once it is sure."""

    def __init__(self) -> None:
        self.is_fixed = False
        self.is_still = True  # the latest comparison showed nothing moving
        self.metres = 0.0  # that the centre has travelled while the scene stayed
        self._ends: tuple[CloudSample, CloudSample] | None = None  # the scans at both ends of that travel
        self._steps: list[_CentreStep] = []
        self._widest = 0.0  # the largest spread during that travel, metres
        self._began = 0  # stamp of the first sampled scan
        self._sampled = 0  # stamp of the latest sampled scan
        self._compared = 0  # stamp of the latest compared scan
        self._trusted_samples = 0
        self._moves = 0  # comparisons in which the scene moved, less those in which it stayed
        self._has_moved = False
        self._has_stayed_clearly = False

    @property
    def is_trusted(self) -> bool:
        """Tells whether the frame seems to move with the sensor."""
        return self._moves >= DETECTION.moves_to_trust or len(self._steps) >= DETECTION.steps_to_trust

    @property
    def is_travelling(self) -> bool:
        return bool(self._steps)

    @property
    def is_likely_fixed(self) -> bool:
        """Tells whether the frame seems fixed, for an input that ended before the sensor went far enough."""
        is_long_enough = self._sampled - self._began >= DETECTION.min_duration
        return self._has_stayed_clearly and is_long_enough and not (self._has_moved or self.is_trusted)

    def add(self, scan: Scan, *, thoroughly: bool = False) -> None:
        """Takes the next scan. With `thoroughly`, it also compares scans while the centre stays, to decide sooner."""
        is_due = self._ends is None or abs(scan.stamp - self._sampled) >= DETECTION.sample_interval
        if self._is_over or not is_due or len(scan.points) < DETECTION.min_points:
            return
        self._sampled = scan.stamp
        sample = CloudSample(scan.points)
        if self.is_trusted:
            self._trusted_samples += 1
        if self._ends is None:
            self._began = scan.stamp
            self._restart(sample)
            return
        start, last = self._ends
        spread = max(sample.spread, last.spread)
        is_step = bool(np.linalg.norm(sample.centre - last.centre) >= DETECTION.step * spread)
        if not (is_step or (thoroughly and abs(scan.stamp - self._compared) >= DETECTION.still_interval)):
            return
        self._compared = scan.stamp
        shared = overlap(sample.points, last.points, spread)
        self.is_still = not is_step and shared > DETECTION.still_overlap
        if is_step:  # both ways, or a sensor that is being covered would seem to travel
            shared = min(shared, overlap(last.points, sample.points, spread))
        if shared < DETECTION.min_overlap:
            self._moves += 1
            self._has_moved = True
            self._restart(sample)
        elif is_step:
            followed = overlap(sample.points - (sample.centre - last.centre), last.points, spread)
            self._steps.append(_CentreStep(shared, shared - followed, resampled_share(sample, last, spread)))
            self._ends = (start, sample)
            self._widest = max(self._widest, spread)
            self._moves = max(self._moves - 1, 0)
            self._decide(start, sample)

    @property
    def _is_over(self) -> bool:
        is_sure = self._moves >= DETECTION.moves_to_stop or self._trusted_samples > DETECTION.max_trusted_samples
        return self.is_fixed or is_sure or len(self._steps) >= DETECTION.steps_to_trust

    def _restart(self, sample: CloudSample) -> None:
        self._ends = (sample, sample)
        self._steps = []
        self._widest = sample.spread
        self._compared = self._sampled

    def _decide(self, start: CloudSample, end: CloudSample) -> None:
        self.metres = float(np.linalg.norm(end.centre - start.centre))
        mean = _CentreStep(*np.mean(self._steps, axis=0))
        travel = min(self.metres / self._widest, DETECTION.max_step * len(self._steps))
        is_far = np.linalg.norm(start.centre) > DETECTION.far_distance * start.spread
        if not (_bearing_changes(start, end, self._widest) or (is_far and mean.gain > DETECTION.min_gain)):
            self._has_stayed_clearly = False
            return
        is_resampled = mean.resampled > DETECTION.min_resampled
        stays_in_place = mean.overlap > DETECTION.clear_overlap and mean.gain > DETECTION.min_gain
        is_clear = stays_in_place and is_resampled and not self._has_moved and not _could_be_narrow_field(start)
        self._has_stayed_clearly = is_clear
        if is_clear:
            self.is_fixed = travel >= DETECTION.clear_travel
        elif is_resampled:
            self.is_fixed = travel >= DETECTION.resampled_travel
        else:
            self.is_fixed = travel >= DETECTION.sure_travel


def _could_be_narrow_field(sample: CloudSample) -> bool:
    """Returns whether this may be a narrow-field sensor, whose points travel far when it only tilts."""
    is_along_axis = np.abs(sample.bearing).max() > DETECTION.narrow_bearing
    return bool(is_along_axis and np.linalg.norm(sample.centre) < DETECTION.max_narrow_distance * sample.spread)


def _bearing_changes(start: CloudSample, end: CloudSample, spread: float) -> bool:
    """Returns whether the points' mean direction from the origin changed as much as their travel implies."""
    distance, travel = (float(np.linalg.norm(each)) / spread for each in (start.centre, end.centre - start.centre))
    change = np.linalg.norm(end.bearing - start.bearing) * max(distance, 1.0)
    return bool(change > DETECTION.min_bearing_change * min(travel, 1.0))
