"""An endless city, and keyframes of drives through it with drifting odometry. It is far cheaper than tracking scans."""

from functools import lru_cache
from itertools import pairwise

import numpy as np
from scipy.spatial import cKDTree

from loopline.simulator.kernels.rays import cast
from loopline.simulator.world import REFLECTANCE, World
from loopline_shared.geometry.se3 import UP, invert, make_pose, rotation_exp
from loopline_shared.geometry.time import SECOND
from loopline_shared.kernels.downsampling import downsample
from loopline_shared.messages import EndOfRun, Keyframe, Loop, LoopSearch, PackedCloud
from loopline_shared.relocalization.drift import drift_covariance

LOT, BLOCK, HEIGHT, SCANS = 12.5, 50.0, 1.8, 3  # streets run along every multiple of BLOCK


class City:
    def __init__(self, seed=0, day=0, beams=16, columns=300, azimuths=(-180, 180)):
        """Parked cars differ from day to day."""
        self._seed, self._day = seed, day
        azimuth, elevation = np.meshgrid(
            np.radians(np.linspace(*azimuths, columns, endpoint=False)), np.radians(np.linspace(-15, 15, beams))
        )
        flat = np.cos(elevation)
        self._rays = np.dstack([flat * np.cos(azimuth), flat * np.sin(azimuth), np.sin(elevation)]).swapaxes(0, 1)
        self._fans = np.column_stack([-np.sin(azimuth[0]), np.cos(azimuth[0]), 0 * azimuth[0]])
        self._lot, self._around = lru_cache(20_000)(self._lot), lru_cache(100)(self._around)

    def cars(self, low, high):
        """The centres of the parked cars between two corners."""
        lots = [self._lot(i, j) for i in range(int(low // LOT), int(high // LOT) + 1) for j in range(-4, 12)]
        boxes = np.concatenate(lots)
        return boxes[boxes[:, 5] == 0.75, :3]

    def cloud(self, pose, rng):
        boxes = self._around(*(pose[:2, 3] // LOT).astype(int).tolist())
        origins = np.tile(pose[:3, 3], (len(self._rays), 1))
        ranges, hits, _ = cast(boxes, origins, self._rays @ pose[:3, :3].T, self._fans @ pose[:3, :3].T)
        seen = ranges < 45
        points = (self._rays[seen] * (ranges[seen] + rng.normal(0, 0.02, seen.sum()))[:, None]).astype(np.float32)
        kept = downsample(points, 0.2, 0.7, 1e3)
        return PackedCloud.of(points[kept], boxes[hits[seen], REFLECTANCE][kept])

    def _around(self, i, j):
        ground = World()
        ground.box((i * LOT, j * LOT, -0.5), (500, 500, 1), 0.15)
        lots = [self._lot(i + di, j + dj) for di in range(-4, 5) for dj in range(-4, 5)]
        return np.concatenate([ground.at(0), *lots])

    def _lot(self, i, j):
        """A house and a pole, or beside a street on some days a car too."""
        rng = np.random.default_rng([self._seed, i + 2**20, j + 2**20])
        corner = np.array([i, j]) * LOT
        boxes = []
        for size in (rng.uniform((3, 3, 3), (9, 9, 14)), np.array([0.4, 0.4, rng.uniform(3, 7)])):
            place = corner + rng.uniform(0, LOT, 2)
            if _from_street(place).min() > 6.5 + np.hypot(*size[:2]) / 2:
                boxes.append(_box(place, size, rng.uniform(0.2, 0.7), rng.uniform(0, 3)))
        if j % 4 == 0 and i % 4 in (1, 2) and np.random.default_rng([self._day, i + 2**20, j + 2**20]).random() < 0.5:
            boxes.append(_box(corner + np.array([LOT / 2, 4.0]), (4.2, 1.8, 1.5), 0.6, 0.0))
        return np.reshape(boxes, (-1, 19))


def _box(place, size, reflectance, yaw):
    axes = rotation_exp(UP * yaw).T.ravel()
    return np.concatenate([place, [size[2] / 2], np.divide(size, 2), axes, [reflectance, 0, 0, 0]])


def _from_street(place):
    return np.abs((place + BLOCK / 2) % BLOCK - BLOCK / 2)


def way(corners, step=1.5):
    """The true poses along streets."""
    poses = []
    for start, end in pairwise(np.array(corners, float)):
        heading = rotation_exp(UP * np.arctan2(*(end - start)[::-1]))
        places = np.linspace(start, end, round(np.linalg.norm(end - start) / step), endpoint=False)
        poses += [make_pose(heading, (*place, HEIGHT)) for place in places]
    return np.array(poses)


def laps(count, side=BLOCK, step=1.5):
    return way([(0, 0), *[(side, 0), (side, side), (0, side), (0, 0)] * count], step)


def drive(truth, city=None, run="one", robot="robot", seed=0, drift=1.0, bias=0.0, began=0):
    """Yields the keyframes. Odometry has `drift` times the noise that it claims, and turns by `bias` rad a metre."""
    rng, pose = np.random.default_rng(seed), make_pose(None, (0, 0, 0))
    for index, (before, true) in enumerate(zip([truth[0], *truth], truth, strict=False)):
        motion = invert(before) @ true
        metres = np.linalg.norm(motion[:3, 3])
        covariance = drift_covariance(metres + 0.1)
        error = rng.normal(0, drift * np.sqrt(covariance.diagonal())) * (index > 0)
        previous, pose = pose, pose @ motion @ make_pose(rotation_exp(error[:3] + UP * bias * metres), error[3:])
        scan_poses = np.tile(pose, (SCANS if index else 1, 1, 1))
        scan_poses[:, :3, 3] = np.linspace(pose[:3, 3], previous[:3, 3], len(scan_poses), endpoint=False)[::-1]
        stamp = (began + 1) * SECOND + index * SCANS * SECOND // 10
        yield Keyframe(
            map="default",
            robot=robot,
            run=run,
            index=index,
            stamp=stamp,
            odom_from_lidar=pose,
            motion_covariance=covariance,
            up=rotation_exp(rng.normal(0, 0.002, 3)) @ true[2, :3],
            ground=[0, 0, 1, HEIGHT],
            scan_stamps=stamp - np.arange(len(scan_poses))[::-1] * SECOND // 10,
            scan_poses=scan_poses,
            cloud=city.cloud(true, rng) if city else None,
        )


def end_of(keyframe, **fields):
    scans = 1 + keyframe.index * SCANS
    return EndOfRun(**keyframe.ids, **{"input_ended": True, "scans": scans, "cpu_seconds": 0, "warnings": []} | fields)


def noisy_loop(truth, a, b, rng):
    error = make_pose(rotation_exp(rng.normal(0, 1e-3, 3)), rng.normal(0, 0.01, 3))
    information = np.diag([1e6] * 3 + [1e4] * 3)
    a_from_b = invert(truth[a]) @ truth[b] @ error
    return Loop(node_a=a, node_b=b, a_from_b=a_from_b, information=information, overlap=0.9, found_by="test")


def true_searches(keyframes, truth, false_share=0.0, seed=0):
    """Yields what a detector would find, from the truth: a loop with a recent visit, at every other keyframe."""
    rng, tree = np.random.default_rng(seed), cKDTree(truth[:, :3, 3])
    for b, keyframe in enumerate(keyframes):
        near = [a for a in tree.query_ball_point(truth[b, :3, 3], 1.0) if a < b - keyframe.index or a < b - 30]
        loops = [noisy_loop(truth, max(near), b, rng)] if near and b % 2 == 0 else []
        if loops and rng.random() < false_share:
            loops = [loops[0].model_copy(update={"node_a": int(rng.integers(b - 30)), "found_by": "false"})]
        yield LoopSearch(**keyframe.ids, node=b, loops=loops, refusals=[])


def long_way(kilometres=100):
    """Corners that go round a block every 500 m, out to a fifth of the length and back by another road, and on."""

    def blocks(count, y):
        loop = [(500, 0), (500, 200), (200, 200), (200, 0), (500, 0)]
        return [(500 * block + dx, y + dy) for block in range(count) for dx, dy in loop]

    far, side, again = kilometres * 200, kilometres * 10, kilometres * 50
    out = [(0, 0), *blocks(kilometres // 3, 0), (far, 0), (far, side), (0, side), (0, 0), (again, 0), (again, -side)]
    return out + [(x + again, y) for x, y in blocks(kilometres // 7, -side)]
