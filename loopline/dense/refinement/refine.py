"""Runs offline refinement, and keeps its result only where the map measures thinner."""

import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from loopline.dense.refinement.adjustment import adjust, prior_information
from loopline.dense.refinement.correction import Correction
from loopline.dense.refinement.samples import Knots
from loopline.dense.refinement.sampling import sample_sweeps
from loopline.dense.refinement.thickness import ThicknessReport, measure_thickness
from loopline.dense.refinement.thresholds import ADJUSTMENT, THICKNESS
from loopline.dense.thresholds import TRAJECTORY
from loopline.dense.trajectory import ContinuousTrajectory
from loopline_odometry.calibration.beam_model import BeamModel
from loopline_odometry.preprocessing.sweep import Sweep
from loopline_shared.geometry.time import SECOND


class Refinement(NamedTuple):
    """Holds what to make the dense map with. Unless `is_kept`, these are the trajectory and beams that were given."""

    trajectory: ContinuousTrajectory
    beams: BeamModel
    thickness: ThicknessReport
    is_kept: bool
    held_seconds: float  # of the recording, in which the poses stay as they were, since the map got thicker there


def refine(
    sweeps: Iterable[Sweep], trajectory: ContinuousTrajectory, beams: BeamModel, scratch: Path | None = None
) -> Refinement:
    """Adjusts `trajectory` and `beams` to the surfaces that `sweeps` share. They are read once, and are uncorrected.

    Temporary files go into `scratch`, by default the system's folder: about 3 MB for each second of a long recording.
    """
    knots, beam_count = _knots_of(trajectory), len(beams.offsets)
    correction, is_held = Correction.none(len(knots.times), beam_count), np.zeros(len(knots.times), bool)
    with tempfile.TemporaryDirectory(prefix="loopline-refinement-", dir=scratch) as name:
        fitted, held_out = sample_sweeps(sweeps, trajectory, beams, knots, Path(name))
        prior = prior_information(knots.times, beam_count, is_held)
        for _ in range(ADJUSTMENT.rounds):
            correction = adjust(fitted, correction, prior, Path(name))
        report, is_held = measure_thickness(held_out, correction)
        if is_held.any():
            correction = adjust(fitted, correction, prior_information(knots.times, beam_count, is_held), Path(name))
            report = measure_thickness(held_out, correction)[0]
    if not report.after < (1 - THICKNESS.least_gain) * report.before:
        return Refinement(trajectory, beams, report.unrefined(), False, 0.0)
    refined_beams = BeamModel(beams.beams, beams.intrinsics + correction.intrinsics)
    held_seconds = float(np.diff(knots.times) @ is_held[1:])
    return Refinement(_corrected(trajectory, knots, correction), refined_beams, report, True, held_seconds)


def _knots_of(trajectory: ContinuousTrajectory) -> Knots:
    """Picks some of the trajectory's own knots, with times in seconds from its first."""
    stride, last = TRAJECTORY.knots_per_scan // ADJUSTMENT.knots_per_sweep, len(trajectory.stamps) - 1
    picked = np.append(np.arange(0, last, stride), last)
    return Knots((trajectory.stamps[picked] - trajectory.stamps[0]) / SECOND, trajectory.poses[picked, :3, 3])


def _corrected(trajectory: ContinuousTrajectory, knots: Knots, correction: Correction) -> ContinuousTrajectory:
    times = (trajectory.stamps - trajectory.stamps[0]) / SECOND
    changes = np.column_stack([np.interp(times, knots.times, column) for column in correction.poses.T])
    poses = trajectory.poses.copy()
    poses[:, :3, :3] = Rotation.from_rotvec(changes[:, :3]).as_matrix() @ poses[:, :3, :3]
    poses[:, :3, 3] += changes[:, 3:]
    return trajectory._replace(poses=poses)
