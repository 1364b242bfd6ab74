"""Self-calibration of the beams: the ring course with other errors of its LiDAR, and the highway course."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from harness import GROUND, WORK, course, peers_python, recording, run, run_parts, score, scratch, table


class Errors(NamedTuple):
    """What is wrong with the LiDAR, besides the proving ground's noise and its 8 mm of range offsets."""

    harmonic: int = 0  # of the azimuth encoder's error, which has ring's amplitude; 0 for none
    has_rings_elevation: bool = False  # ring's own errors of elevation: -0.35 degrees, and 0.21 from beam to beam
    elevation: float = 0.0  # degrees, the sigma from beam to beam
    azimuth: float = 0.0  # degrees, the same
    range: float = 0.0  # metres: the mean offset, and the sigma from beam to beam
    wobble: float = 0.0  # degrees by which all beams rise and fall three times in a revolution


VARIANTS = {
    "second": Errors(harmonic=2, has_rings_elevation=True),
    "second_alone": Errors(harmonic=2),
    "per_beam": Errors(elevation=0.2, azimuth=0.2),
    "range": Errors(range=0.03),
    "seventh": Errors(harmonic=7),
    "wobble": Errors(wobble=0.1),
    "exact": Errors(),
}


def record(variant: str, seed: int, folder: Path) -> None:
    """Runs in the proving ground's environment. All variants of a seed have ring's world, way and noise."""
    sys.path.insert(0, str(GROUND))
    import courses
    import make_course
    import sensors
    from scipy.spatial.transform import Rotation

    errors, rng = VARIANTS[variant], np.random.default_rng(seed)
    ring = courses.ring(rng)
    elevation, azimuth, offset = np.random.default_rng([seed, 1]).normal(size=(3, ring.lidar.beams))

    class Scanner(sensors.Scanner):
        def __init__(self, *arguments: Any) -> None:
            super().__init__(*arguments)
            wobble = errors.wobble * np.sin(6 * np.pi * self.column / self.lidar.columns)
            self._aim_error *= errors.has_rings_elevation
            self._aim_error += np.radians(errors.elevation * elevation[self.ring] + wobble)
            self._range_error += errors.range * (1 + offset[self.ring])
            self._turns = Rotation.from_rotvec(np.outer(errors.azimuth * azimuth[self.ring], [0, 0, 1]), degrees=True)
            if not errors.harmonic:
                self.lidar = replace(self.lidar, aim_error_deg=0.0)

        def sweep(self, *arguments: Any) -> tuple[np.ndarray, np.ndarray]:
            points, intensity = super().sweep(*arguments)
            return self._turns.apply(points), intensity

    with mock.patch.object(make_course, "Scanner", Scanner):
        make_course.record(replace(ring, lidar=replace(ring.lidar, harmonic=errors.harmonic)), folder, rng)


@contextmanager
def ring_variant(variant: str, seed: int = 1) -> Iterator[Path]:
    """Recorded for the occasion and deleted after it, unless WORK/courses already holds it."""
    kept = WORK / "courses" / f"ring_{variant}{seed}"
    with scratch() as folder:
        if not kept.exists():
            command = [peers_python(), "-B", __file__, "record", variant, str(seed), folder / variant]
            subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        yield kept if kept.exists() else folder / variant


def highway() -> None:
    rows = []
    for seed in (1, 2, 3):
        with course("highway", seed) as folder, scratch() as result:
            run(recording(folder), result)
            odometry, final = (score(folder, result, file)["ate_m"] for file in ("odometry.tum", "trajectory.tum"))
        rows.append({"seed": seed, "odometry": odometry, "with loops": final})
    table("Highway, ATE in metres", rows)


def ring() -> None:
    rows = []
    for variant in VARIANTS:
        row: dict[str, Any] = {"errors": variant}
        with ring_variant(variant) as folder, scratch() as result:
            for column, is_on in (("calibrated", "true"), ("not calibrated", "false")):
                run(recording(folder), result, "--set", f"odometry.self_calibrate={is_on}")
                row[column] = score(folder, result, "odometry.tum")["ate_m"]
        rows.append(row)
    table("Ring with other errors of the beams, ATE of odometry in metres", rows)


if __name__ == "__main__":
    if sys.argv[1:2] == ["record"]:
        record(sys.argv[2], int(sys.argv[3]), Path(sys.argv[4]))
    else:
        run_parts(__doc__, highway, ring)
