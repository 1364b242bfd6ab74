"""Records random short runs, in the proving ground's environment: campaign_cases.py FOLDER FIRST LAST.

A run's number is its seed. FOLDER/NUMBER gets the recording, its truth, and case.json, which says what was drawn.
"""

import json
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
from harness import GROUND
from scipy.spatial.transform import Rotation

sys.path.insert(0, str(GROUND))
import recording
import rigs
import situations
from motion import GRAVITY, Motion
from sensors import mount

CLEAN_SWEEP, CLEAN_TF = rigs.sweep, recording.Recorder.static_tf


def pick(rng, **weights):
    return str(rng.choice(list(weights), p=np.array(list(weights.values())) / sum(weights.values())))


class Retimed(Motion):
    """The same motion from a later moment on, felt by an IMU that is turned in the rig."""

    def __init__(self, motion, begin, rig_from_imu):
        self._motion, self._begin, self._rig_from_imu = motion, begin, rig_from_imu
        self.duration = motion.duration - begin

    def _spline(self, t, order=0):
        return self._motion._spline(np.asarray(t) + self._begin, order)

    def pose(self, t):
        rotation, position = self._motion.pose(np.asarray(t) + self._begin)
        return rotation * self._rig_from_imu, position


def fast_road(rng):
    speed = rng.uniform(15, 45)
    route = [(0, 0), (8 * speed, 0), (26 * speed, rng.uniform(-2, 2) * speed)]
    way = {"speed": speed, "corner": 3 * speed, "standstill": 0}
    world, motion = rigs.street(rng, route, clearance=7, buildings=220, trees=400, height=0.6, **way)
    return rigs.Case(world, motion, None, mount((0, 0, 0), (1.0, 0, 1.3)))


def bare_corridor(rng):
    """Its far end is out of range, and its near end soon is."""
    way = rigs.Way([(1, 2, 0, 0.4, 0), (21, rng.uniform(25, 60), 0, 0.4, 0)], rng)
    return rigs.Case(rigs.solid((0, 400, -1.4, 1.4, 0, 2.8)), way, None, mount((0, 0, 0), (0.1, 0, 0.3)), reach=15)


# The builder, how often it is drawn, and the latest second at which a recording of it may begin.
SCENES = {
    "robot": (situations.control_robot, 5, 6),
    "car": (situations.control_car, 5, 10),
    "fast_road": (fast_road, 3, 4),
    "handheld": (situations.control_handheld, 4, 6),
    "drone": (situations.control_drone, 2, 6),
    "survey": (lambda rng: situations.control_survey(rng, rng.uniform(40, 140)), 1, 4),
    "hall": (situations.control_hall, 4, 6),
    "wall": (situations.control_close_to_wall, 1, 6),
    "grassland": (situations.open_grassland, 1, 12),
    "bare_corridor": (bare_corridor, 1, 4),
    "lorries": (situations.lorries_pull_away, 1, 0),
    "lift": (situations.lift_ride, 0.5, 0),
}


def with_scanner(case, scene, rng, drawn):
    kind = "rosette" if scene == "survey" else pick(rng, spinner=12, dome=4, rosette=1.5, sliced=1, instant=1)
    kind = "planar" if scene == "hall" and rng.random() < 0.15 else kind
    period, beams = float(rng.choice([0.2, 0.1, 0.1, 0.1, 0.0667, 0.05])), int(rng.choice([16, 32, 64]))
    elevation = {16: (-15, 15), 32: (-25, 15), 64: (-22, 22)}[beams]
    drawn |= {"scanner": kind, "beams": beams, "hz": round(1 / period)}
    if kind in ("dome", "rosette"):
        drawn["hz"] = 10
        return replace(case, rays=getattr(rigs, kind), layout="livox")
    if kind == "planar":
        return replace(case, rays=rigs.spinner(1, 1080, (0, 0), period), period=period, layout="velodyne")
    if kind == "sliced":
        return replace(case, rays=rigs.spinner(beams, 480, elevation, 0.025, 0.25), period=0.025, layout="velodyne")
    layout = "xyzi" if kind == "instant" else pick(rng, velodyne=3, hesai=2, xyzi=1)
    drawn["layout"] = layout
    rays = rigs.spinner(beams, 14400 // beams + 200, elevation, period, instant=kind == "instant")
    return replace(case, rays=rays, period=period, layout=layout)


def with_mounting(case, scene, rng, drawn):
    is_fixed = drawn["scanner"] == "planar" or scene == "survey"
    lidar = "level" if is_fixed else pick(rng, level=6, tilted=3, upside_down=1)
    lean = {"level": (0, 0), "tilted": rng.uniform(-25, 25, 2), "upside_down": (180, 0)}[lidar]
    yaw = 0 if is_fixed or drawn["scanner"] == "rosette" else rng.uniform(-180, 180) * (rng.random() < 0.5)
    rig_from_lidar = Rotation.from_euler("xyz", [*lean, yaw], degrees=True)
    rig_from_lidar = case.mount[0] if is_fixed else rig_from_lidar
    imu = pick(rng, as_lidar=4, as_rig=3, any=3)
    rig_from_imu = {"as_lidar": rig_from_lidar, "as_rig": Rotation.identity(), "any": Rotation.random(rng=rng)}[imu]
    begin = rng.uniform(0, SCENES[scene][2]) * (rng.random() < 0.7)
    drawn |= {"lidar": lidar, "imu": imu, "tf": pick(rng, right=7, missing=2, wrong=1), "begin": round(begin, 1)}
    told = (Rotation.random(rng=rng) if drawn["tf"] == "wrong" else Rotation.from_rotvec(rng.normal(0, 0.005, 3)),)
    recording.Recorder.static_tf = lambda self, rotation, offset: CLEAN_TF(self, told[0] * rotation, offset)
    return replace(
        case,
        motion=Retimed(case.motion, begin, rig_from_imu),
        mount=(rig_from_imu.inv() * rig_from_lidar, rig_from_imu.inv().apply(case.mount[1])),
        has_tf=drawn["tf"] != "missing",
        seconds=min(case.seconds if case.movers else rng.uniform(9, 14), case.motion.duration - begin - 0.5),
    )


def with_imu_faults(case, rng, drawn):
    faults = {"negated": 1, "gravity_removed": 1, "degrees": 1, "gap": 1, "frozen": 1, "shaken": 1, "cheap": 2}
    fault, clock = pick(rng, none=12, absent=4, **faults), pick(rng, right=12, near=3, far=2, seconds=1, jittery=1)
    offset = {"near": 0.05, "far": 0.5, "seconds": 3.0}.get(clock, 0.0) * rng.uniform(-1, 1)
    hz = 0 if fault == "absent" else int(rng.choice([50, 100, 200, 400]))
    drawn |= {"imu_fault": fault, "imu_hz": hz, "clock": clock, "offset": round(offset, 3)}

    def spoil(t, force, rate):
        during = np.abs(t - rng.uniform(3, 7)) < rng.uniform(0.3, 1.5)
        if fault == "negated":
            force = -force
        elif fault == "gravity_removed":
            force = force + case.motion.pose(t)[0].inv().apply(GRAVITY)
        elif fault == "degrees":
            rate = np.degrees(rate)
        elif fault == "frozen":
            force, rate = (np.where(during[:, None], each[during.argmax()], each) for each in (force, rate))
        elif fault == "shaken":
            force, rate = force + rng.normal(0, 2.0, force.shape), rate + rng.normal(0, 0.05, rate.shape)
        elif fault == "cheap":  # scale errors, large biases and coarse steps
            force = np.round((force * rng.normal(1, 0.015, 3) + rng.normal(0, 0.12, 3)) / 0.04) * 0.04
            rate = np.round((rate * rng.normal(1, 0.015, 3) + rng.normal(0, 0.015, 3)) / 0.004) * 0.004
        stamp = t * (1 + rng.normal(0, 5e-5)) + offset + (clock == "jittery") * rng.uniform(0, 0.9 / hz, len(t))
        kept = ~during if fault == "gap" else slice(None)
        return stamp[kept], t[kept], force[kept], rate[kept]

    return replace(case, imu_hz=hz, spoil_imu=spoil)


def with_lidar_faults(case, rng, drawn):
    """Every unit has errors that the estimator does not model; some also have a fault."""
    fault = drawn["lidar_fault"] = pick(rng, none=14, dust=1, covered=1, half_blocked=1, noisy=1, short_range=1)
    scale, phases, middle = rng.normal(1, 0.001), rng.uniform(0, 6, 3), rng.uniform(4, 7)
    harmonic, bow, ripple = np.radians(rng.normal(0, 0.05)), np.radians(rng.normal(0, 0.04)), rng.normal(0, 0.01)
    length = rng.uniform(0.3, 1.5)

    def sweep(case, start, casters, rng):
        offset, points, intensity = CLEAN_SWEEP(case, start, casters, rng)
        ranges = np.linalg.norm(points, axis=1)
        azimuth, elevation = np.arctan2(points[:, 1], points[:, 0]), np.arcsin(points[:, 2] / ranges)
        ranges = ranges * scale + ripple * np.sin(90 * elevation + phases[0])
        ranges = np.where(rng.random(len(ranges)) < 0.005, ranges * rng.uniform(0.5, 1, len(ranges)), ranges)
        is_during = abs(start - middle) < length
        if fault == "dust" and is_during:
            ranges = np.minimum(ranges, 0.8 + rng.exponential(5, len(ranges)))
        elif fault == "covered" and is_during:
            ranges = ranges * np.nan
        elif fault == "half_blocked":
            ranges = np.where(np.cos(azimuth) < 0, np.nan, ranges)
        elif fault == "noisy":
            ranges = ranges + rng.normal(0, 0.04, len(ranges))
        elif fault == "short_range":
            ranges = np.where(ranges > 20, np.nan, ranges)
        azimuth = azimuth + harmonic * np.sin(2 * azimuth + phases[1])
        elevation = elevation + bow * np.sin(25 * elevation + phases[2]) * (drawn["scanner"] != "planar")
        flat = ranges * np.cos(elevation)
        return offset, np.c_[flat * np.cos(azimuth), flat * np.sin(azimuth), ranges * np.sin(elevation)], intensity

    rigs.sweep = sweep
    return case


def record(number, folder):
    rng = np.random.default_rng([number, 12])
    scene = pick(rng, **{name: entry[1] for name, entry in SCENES.items()})
    drawn = {"scene": scene}
    case = with_mounting(with_scanner(SCENES[scene][0](rng), scene, rng, drawn), scene, rng, drawn)
    rigs.record(with_lidar_faults(with_imu_faults(case, rng, drawn), rng, drawn), folder, rng)
    (folder / "case.json").write_text(json.dumps(drawn))


if __name__ == "__main__":
    for number in range(int(sys.argv[2]), int(sys.argv[3]) + 1):
        record(number, Path(sys.argv[1]) / str(number))
