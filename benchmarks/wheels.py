"""Odometry with wheels, in tunnels without paint and where the LiDAR needs none. All wheel readings are simulated."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from harness import KITTI, course, recording, run, run_parts, score, scratch, table
from support import scenes
from support.slam import Recorded, Track
from support.wheels import Encoder, between, building, frozen, locked, spin

from loopline.simulator.drives import along
from loopline_ingest.formats import open_recording
from loopline_ingest.ordering import in_time_order
from loopline_ingest.recording import Notes
from loopline_odometry.odometry import OdometryPipeline
from loopline_odometry.preprocessing.sweep import Sweep
from loopline_odometry.warm_up import warm_up
from loopline_shared.config.settings import InputSettings, OdometrySettings
from loopline_shared.geometry.time import format_seconds
from loopline_shared.messages import Imu, Rig, Scan, Wheels

TUNNEL = 280.0  # metres; the car is inside from about 14 s to 70 s
SLIP = (spin(4, 1.5), spin(24, 2), locked(36, 1.5), building(48, 6))
CASES = {
    "no slip": Encoder(),
    "km/h, negative": Encoder(scale=-3.6, faults=SLIP),
    "0.5 s late": Encoder(latency=0.5, faults=SLIP),
    "5 Hz, in steps of 0.1 m/s": Encoder(rate=5, resolution=0.1, faults=SLIP),
    "five times the noise": Encoder(noise=0.15, faults=SLIP),
    "10 % of slip for 12 s": Encoder(faults=(spin(30, 12, 0.1),)),
    "10 % of slip for 25 s": Encoder(faults=(spin(30, 25, 0.1),)),
    "10 % too slow for 6 s": Encoder(faults=(spin(30, 6, -0.1),)),
    "slip builds to 10 % in 10 s": Encoder(faults=(building(30, 10, 0.1),)),
    "slip builds to 5 % in 30 s": Encoder(faults=(building(25, 30, 0.05),)),
    "scale 1 % larger inside": Encoder(faults=(spin(14, 56, 0.01),)),
    "ripple of 3 % at 0.4 Hz": Encoder(
        faults=(between(0, 100, lambda v, share: v * (1 + 0.03 * np.sin(250 * share))),)
    ),
    "frozen inside": Encoder(faults=(frozen(30),)),
    "frozen throughout": Encoder(faults=(frozen(0),)),
    "7 s late": Encoder(latency=7),
}


class Course(NamedTuple):
    """A recording in memory, with its truth."""

    drive: Any
    rig: Rig
    messages: list[Imu | Sweep]

    @classmethod
    def read(cls, folder: Path, *, has_intensity: bool = True) -> "Course":
        source = open_recording(InputSettings(path=str(recording(folder)), use_gnss=False), Notes())
        messages = in_time_order(source.readings, True, Notes())
        return cls.of(Recorded.read(folder / "truth.tum"), source.rig, messages, has_intensity=has_intensity)

    @classmethod
    def of(cls, drive: Any, rig: Rig, messages: Any, *, has_intensity: bool = True) -> "Course":
        """Downsamples the scans once, for all the runs."""
        preprocess = OdometryPipeline(OdometrySettings(), rig).preprocess
        change = {} if has_intensity else {"intensity": None}
        return cls(
            drive, rig, [preprocess(m.model_copy(update=change)) if isinstance(m, Scan) else m for m in messages]
        )

    def without_imu(self) -> "Course":
        return self._replace(rig=Rig(), messages=[each for each in self.messages if isinstance(each, Sweep)])

    def track(self, encoder: Encoder | None) -> Track:
        return Track(self.drive, encoder.among(self.drive, self.messages) if encoder else self.messages, self.rig)


def judged(track: Track, length: float = TUNNEL) -> dict[str, Any]:
    """The error in the distance from the start, and how it compares with the sigma where the scan is degenerate."""
    ours, true = (np.linalg.norm(each[:, :3, 3] - each[0, :3, 3], axis=1) for each in (track.poses, track.truth))
    sigmas = np.sqrt([motion.covariance[3:, 3:].trace() for motion in track.motions])
    is_loose = sigmas > 0.1
    errors = ours - true
    return {
        "error at the end, m": errors[-1],
        "worst, % of length": 100 * np.abs(errors).max() / length,
        "largest sigma, m": sigmas.max(),
        "within 3 sigma, %": 100 * (np.abs(errors) < 3 * sigmas)[is_loose].mean() if is_loose.any() else "",
        "problems": ", ".join(track.problems),
        "warnings": ", ".join(name for name in track.odometry.warnings if name.startswith("wheel")),
    }


def tunnel() -> None:
    rows = []
    for seed in (1, 2, 3):
        with course("tunnel", seed) as folder:
            bare = Course.read(folder, has_intensity=False)
        slipping = Encoder(scale=(1.03, 0.96, 1.08)[seed - 1], faults=SLIP, seed=seed)
        for name, each, encoder in (
            ("no wheels", bare, None),
            ("wheels that slip", bare, slipping),
            ("the same, no IMU", bare.without_imu(), slipping),
        ):
            rows.append({"seed": seed, "input": name} | judged(each.track(encoder)))
    table("The tunnel without intensity", rows)


def faults() -> None:
    with course("tunnel") as folder:
        bare = Course.read(folder, has_intensity=False)
    table("Other wheels", [{"wheels": name} | judged(bare.track(encoder)) for name, encoder in CASES.items()])


def long_and_inside() -> None:
    slips = tuple(
        fault for at in range(20, 240, 60) for fault in (spin(at, 2), locked(at + 15, 1.5), building(at + 30, 6))
    )
    long = replace(scenes.tunnel(paint=False, length=2900), path=along([(0, 0), (2830, 0)], 12.0, 0.005, ramp_up=8))
    short = scenes.tunnel(paint=False)
    rows = []
    for name, drive, wheel_faults in (
        ("2.8 km", long, slips),
        ("starts inside, at rest", replace(short, path=along([(200, 0), (490, 0)], 5.0, 0.005, ramp_up=6)), SLIP[1:]),
        ("starts inside, at 5 m/s", replace(short, path=along([(200, 0), (490, 0)], 5.0, 0.005)), SLIP[1:]),
    ):
        simulated = Course.of(drive, Rig(imu_from_lidar=drive.imu_from_lidar), drive.messages())
        for encoder in (None, Encoder(faults=wheel_faults)):
            track = simulated.track(encoder)
            length = float(np.linalg.norm(track.truth[-1, :3, 3] - track.truth[0, :3, 3]))
            rows.append({"tunnel": name, "wheels": "yes" if encoder else "no"} | judged(track, length))
    table("Tunnels of Loopline's simulator", rows)


def constrained() -> None:
    rows = []
    for name in ("campus", "corridor", "tunnel"):
        with course(name) as folder:
            each = Course.read(folder)
        without, with_wheels = each.track(None), each.track(Encoder(faults=SLIP))
        scale = 1 / with_wheels.odometry.wheels.model.scale
        rows.append({"course": name, "no wheels": without.ate, "wheels": with_wheels.ate, "scale": f"{scale:.4f}"})
    table("ATE in metres where the LiDAR is enough; the true scale is 1.03", rows)


def kitti() -> None:
    """Real scans and IMU. The wheel speed is the OXTS's forward velocity, which is also the truth."""
    times = np.array((KITTI / "oxts/timestamps.txt").read_text().splitlines(), "datetime64[ns]").astype(np.int64)
    speeds = np.array([np.loadtxt(file)[8] for file in sorted(KITTI.glob("oxts/data/*.txt"))]) * 1.03
    readings = [Wheels(stamp=stamp, speed=speed) for stamp, speed in zip(times.tolist(), speeds.tolist(), strict=True)]
    with course("kitti") as folder:
        whole = Course.read(folder)
    blind_from = times[0] + 8 * 10**9
    covered = [
        each.subset(np.zeros(0, int)) if isinstance(each, Sweep) and each.stamp > blind_from else each
        for each in whole.messages
    ]
    rows = []
    for name, messages in (("as recorded", whole.messages), ("no points after 8 s", covered)):
        for wheels in ([], readings):
            track = Track(whole.drive, [*wheels, *messages], whole.rig)
            row = {"scans": name, "wheels": "yes" if wheels else "no", "ATE, m": track.ate}
            scale = f"{1 / track.odometry.wheels.model.scale:.4f}" if wheels else ""
            rows.append(row | {"scale": scale} | judged(track, 173.0))
    table("KITTI 0013; the true scale is 1.03", rows)


def end_to_end() -> None:
    with course("tunnel") as folder, scratch() as work:
        first, last = (np.loadtxt(folder / "truth.tum")[[0, -1], 0] * 1e9).astype(np.int64)
        readings = Encoder(faults=SLIP).read(Recorded.read(folder / "truth.tum"), first, last)
        lines = [f"{format_seconds(each.stamp)},{each.speed:.4f}\n" for each in readings]
        (work / "wheels.csv").write_text("time,speed\n" + "".join(lines))
        flags = "--wheels", work / "wheels.csv", "--set", "odometry.use_intensity=false"
        summary = run(recording(folder), work / "result", *flags)
        places = np.loadtxt(work / "result/trajectory.tum")[[0, -1]]
        true = Recorded.read(folder / "truth.tum").truth((places[:, 0] * 1e9).astype(np.int64))[:, :3, 3]
        error = np.linalg.norm(places[1, 1:4] - places[0, 1:4]) - np.linalg.norm(true[1] - true[0])
        row = {"error at the end, m": error, "ATE, m": score(folder, work / "result")["ate_m"]}
        table("loopline run --wheels", [row | {"verdict": summary["verdict"], "warnings": summary["warnings"]}])


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    warm_up()
    run_parts(__doc__, tunnel, faults, long_and_inside, constrained, kitti, end_to_end)
