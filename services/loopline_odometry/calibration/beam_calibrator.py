"""Calibrates the beams beside the filter, from a few sweeps now and then."""

from collections import deque
from collections.abc import Iterator

import numpy as np

from loopline_odometry.calibration.beam_adjustment import Evidence, View, adjust
from loopline_odometry.calibration.beam_model import BeamModel, Beams, find_beams
from loopline_odometry.calibration.beam_terms import shown_model
from loopline_odometry.calibration.thresholds import BEAM_CALIBRATION
from loopline_odometry.filter.tracker import TrackedScan
from loopline_odometry.preprocessing.downsampling import AdaptiveDownsampler
from loopline_odometry.preprocessing.sweep import Sweep
from loopline_shared.geometry.se3 import separation


class BeamCalibrator:
    """Gathers a window of sweeps from different poses, adjusts it over the next scans, and changes `model`."""

    def __init__(self, elevation_correction: float, *, is_refined: bool) -> None:
        """`elevation_correction` is the radians that the unit is known to need."""
        self.is_refined = is_refined
        self._elevation_correction = elevation_correction
        self._downsampler = AdaptiveDownsampler(BEAM_CALIBRATION.smallest_voxel, BEAM_CALIBRATION.largest_voxel)
        self.forget()

    def forget(self) -> None:
        """Starts afresh, after sweeps that turn out to have been deskewed wrongly."""
        self.model = BeamModel.of(Beams(), self._elevation_correction)
        self._evidence: Evidence | None = None
        self._windows = 0
        self.forget_window()

    def forget_window(self) -> None:
        """Drops the sweeps in hand, since the next ones lie in another world frame."""
        self._views: list[View] = []
        self._work: Iterator[None] | None = None
        self._resting_scans = 0

    def may_want_sample(self, within: int = 1) -> bool:
        """Says whether one of this many next scans may become a view. Most of the time it is at rest."""
        return self.is_refined and self._resting_scans < within

    def watch(self, tracked: TrackedScan) -> None:
        """Takes the scan as a view, or does the next part of the work on the last window."""
        if self._work:
            try:
                next(self._work)
            except StopIteration:
                self.forget_window()
        elif self.is_refined and tracked.system and (sample := tracked.sweep.sample) and self._is_new_view(tracked):
            self._add_view(sample, tracked)

    def _is_new_view(self, tracked: TrackedScan) -> bool:
        if not self._views:
            return True
        self._scans_since_view += 1
        if self._scans_since_view < BEAM_CALIBRATION.fewest_scans_apart:
            return False
        metres, radians = separation(self._view_pose, tracked.world_from_lidar)
        return metres > BEAM_CALIBRATION.parallax * self._view_range or radians > BEAM_CALIBRATION.rotation

    def _add_view(self, sample: Sweep, tracked: TrackedScan) -> None:
        ranges, tracked_ranges = (
            np.sqrt(np.einsum("ij,ij->i", each.points, each.points)) for each in (sample, tracked.sweep)
        )
        # The sample has not passed the range limits, and may hold points that are not finite.
        is_usable = (ranges >= tracked_ranges.min()) & (ranges <= tracked_ranges.max())
        measured = sample.subset(np.flatnonzero(is_usable))._replace(span=tracked.sweep.span)
        if measured.is_empty:
            return
        self._views.append(View(measured, self.model.corrected(measured).place(tracked.placed.poses)))
        self._view_pose, self._view_range = tracked.world_from_lidar, float(tracked_ranges.mean())
        self._scans_since_view: int = 0
        if len(self._views) == BEAM_CALIBRATION.views:
            self._work = self._calibrate()
            if self._windows < BEAM_CALIBRATION.urgent_windows:
                deque(self._work, maxlen=0)

    def _calibrate(self) -> Iterator[None]:
        """Does a part of the work for each scan, and then rests: the longer, the more is known."""
        if self._evidence is None:
            beams = find_beams(np.concatenate([view.measured.points for view in self._views]))
            self.model = BeamModel.of(beams, self._elevation_correction)
        evidence = yield from adjust(self._views, self.model, self._voxel())
        yield
        self._windows += 1
        if self._evidence:
            # The first windows were linearised far from the truth, so they fade fastest.
            kept = min(self._windows / (self._windows + BEAM_CALIBRATION.early_fading), BEAM_CALIBRATION.memory)
            evidence = Evidence(*(new + kept * old for new, old in zip(evidence, self._evidence, strict=True)))
        self._evidence = evidence
        self.model = shown_model(evidence, BeamModel.of(self.model.beams, self._elevation_correction))
        self._resting_scans = min((self._windows - 1) ** 2, BEAM_CALIBRATION.longest_rest)
        while self._resting_scans:
            self._resting_scans -= 1
            yield

    def _voxel(self) -> float:
        """Gives the side in metres at which the window's voxels hold enough points for a plane."""
        origin = self._views[0].placed.origin
        points = np.concatenate([view.placed.points - origin for view in self._views], dtype=np.float32)
        self._downsampler.downsample(points, len(points) / BEAM_CALIBRATION.points_per_voxel)
        return self._downsampler.cell
