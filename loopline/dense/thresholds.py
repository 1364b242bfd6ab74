"""The tuning of the dense map's trajectory and of its passes."""

from dataclasses import dataclass


@dataclass(frozen=True)
class TrajectoryThresholds:
    """How finely the continuous trajectory is kept."""

    knots_per_scan: int = 8  # at 10 Hz, chords then miss a hand's swing of 10 rad/s2 by 2 mm at 10 m


@dataclass(frozen=True)
class WorkerThresholds:
    """How much work is under way at once."""

    most_threads: int = 8  # each holds up to 200 MB, and one reader and one writer keep no more busy
    waiting_results: int = 8  # beyond one for each thread, so that none idles behind a large tile; each is about 10 MB
    switch_seconds: float = 2e-4  # that a thread waits for the interpreter's lock; the usual 5 ms outlast most kernels


TRAJECTORY, WORKERS = TrajectoryThresholds(), WorkerThresholds()
