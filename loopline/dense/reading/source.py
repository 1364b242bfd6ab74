"""Gathers from a result what a second pass over its recording needs."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from loopline.dense.reading.scans import read_sweeps
from loopline.dense.reading.thresholds import READING
from loopline.dense.trajectory import ContinuousTrajectory
from loopline.launch.saved import reading_saved_map
from loopline.results.files import own_runs
from loopline.results.recording import find_recording
from loopline_ingest.formats import open_recording
from loopline_ingest.ordering import in_time_order
from loopline_ingest.recording import Notes
from loopline_odometry.calibration.beam_model import BeamModel
from loopline_odometry.hindsight import Hindsight
from loopline_odometry.preprocessing.sweep import Sweep
from loopline_shared.arrays import Array
from loopline_shared.config.settings import Settings
from loopline_shared.errors import InputError
from loopline_shared.messages import Calibration, Georeference, Imu, Scan
from loopline_shared.messages.backend import MAP_FRAME
from loopline_shared.store.map_view import MapView


class DenseSource(NamedTuple):
    """Holds a result's trajectory and calibration, and knows its recording."""

    settings: Settings  # `input` opens the recording
    stamps: Array  # (N,), nanoseconds, rising: the scans that have a pose in the map frame
    trajectory: ContinuousTrajectory
    beams: BeamModel  # `beams.corrected(sweep)` applies it
    calibration: Calibration  # as odometry left it
    georeference: Georeference | None
    warnings: list[str]  # reading the sweeps may add to them
    is_known_recording: bool  # the result remembers this very recording

    def sweeps(self, *, has_range_limits: bool = True) -> Iterator[Sweep]:
        """Reads the recording from its start, and yields a sweep for each of `stamps`, without beam correction."""
        odometry = self.settings.odometry
        limits = (odometry.min_range, odometry.max_range) if has_range_limits else (0.0, math.inf)
        found = 0
        for sweep in read_sweeps(self.settings.input, self.stamps, limits, is_deskewed=self.calibration.is_deskewed):
            found += 1
            yield sweep
        if found < READING.least_found_share * len(self.stamps):
            self._report_missing_scans(found)

    def _report_missing_scans(self, found: int) -> None:
        """Warns of a known recording, which a full disk may have cut short. Any other is likely the wrong one."""
        path = self.settings.input.path
        shortfall = f"has scans for only {found} of the result's {len(self.stamps)} poses"
        if not self.is_known_recording:
            raise InputError(f"{path} is not the recording that was mapped, or it has changed: it {shortfall}")
        if (warning := f"{path} {shortfall}, so the dense map has gaps") not in self.warnings:
            self.warnings.append(warning)


def open_source(result: Path, recording: Path | None = None) -> DenseSource:
    """Opens a result folder. `recording` overrides the path that it remembers."""
    with reading_saved_map(result) as (records, settings):
        if settings.map.localize:
            raise InputError(f"{result} was only localized, so it has no map of its own")
        found = find_recording(result, settings.input, recording)
        view = MapView(records).refresh()
        in_map = view.frames().get(MAP_FRAME, [])
        own = found.run_ids or own_runs(view, settings.robot, records.inherited_runs())
        runs = [view.trajectory([run_id]) for run_id in own if run_id in in_map]
        runs = sorted((run for run in runs if len(run.stamps)), key=lambda run: run.stamps[0])
        ends = [end for run_id, end in records.ended_runs().items() if run_id in own and end.calibration]
        georeference = view.georeference
    if not runs:
        raise InputError(f"no scan of {found.input.path} has a pose in the map frame of {result}")
    settings, warnings = settings.model_copy(update={"input": found.input}), list(found.warnings)
    if apart := [run_id for run_id in own if run_id not in in_map]:
        warnings.append(f"the dense map leaves out {', '.join(apart)}, which nothing has joined to the map")
    if others := [run_id for run_id in in_map if run_id not in own]:
        warnings.append(f"the dense map leaves out {', '.join(others)}, which came from other recordings")
    calibration = max(ends, key=lambda end: end.input_ended).calibration if ends else None
    if calibration is None:
        warnings.append(f"{result} has no saved calibration, so it was worked out again from the recording")
        calibration = calibrate_again(settings)
    stamps = np.unique(np.concatenate([run.stamps for run in runs]))
    trajectory = ContinuousTrajectory.through(runs)
    beams = BeamModel.saved(calibration)
    return DenseSource(settings, stamps, trajectory, beams, calibration, georeference, warnings, found.is_known)


def calibrate_again(settings: Settings) -> Calibration:
    """Tracks the first part of the recording, and returns what odometry then knows of the sensors."""
    notes, moving = Notes(), 0
    recording = open_recording(settings.input, notes)
    odometry = Hindsight(settings.odometry, recording.rig)
    for message in in_time_order(recording.readings, recording.has_imu, notes):
        if isinstance(message, Imu):
            odometry.add_imu(message)
        elif isinstance(message, Scan):
            speeds = [np.linalg.norm(estimate.motion.velocity) for estimate in odometry.add_scan(message)]
            moving += sum(float(speed) > READING.moving_speed for speed in speeds)
        if moving >= READING.calibration_scans:
            break
    odometry.finish()
    return odometry.sensor_calibration
