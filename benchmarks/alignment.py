"""Plane-driven submap matching with the offsets of Chen et al.'s Table I, beside Open3D's FPFH with RANSAC.

Needs the open3d extra. The two clouds are different scans, so no point has an exact partner.
"""

import time
from collections.abc import Callable
from functools import partial

import numpy as np
import open3d
from harness import DATA, table
from loops import mapped
from scipy.spatial.transform import Rotation
from support.slam import Records

from loopline_loops.alignment import coarse
from loopline_loops.alignment.fine import align_finely
from loopline_loops.submaps import Submap, Submaps
from loopline_loops.warm_up import warm_up
from loopline_shared.geometry.se3 import invert, make_pose, separation, transform
from loopline_shared.kernels.downsampling import downsample
from loopline_shared.store.cloud_cache import CloudCache
from loopline_shared.store.keyframe_log import KeyframeLog

OFFSETS = [
    (60, -40, 80, 50, 20, -10),
    (-60, 50, -20, -10, 30, -20),
    (-6, 5, -2, -1, 3, -2),
    (40, 10, 20, -10, 4, 2),
    (-90, 0, 0, -20, 10, -2),
]


def by_pdsm(old: np.ndarray, new: np.ndarray, finely: bool = False) -> np.ndarray:
    levels = [coarse.level_by_ground(cloud) for cloud in (old, new)]
    submaps = [Submap.of_cloud(transform(level, cloud)) for level, cloud in zip(levels, (old, new), strict=True)]
    if not (found := coarse.align_coarsely(*submaps)):
        return np.eye(4)
    best = align_finely(*submaps, found[0].old_from_new) if finely else found[0]
    return invert(levels[0]) @ best.old_from_new @ levels[1]


def by_open3d(old: np.ndarray, new: np.ndarray, voxel: float = 0.5) -> np.ndarray:
    steps, search = open3d.pipelines.registration, open3d.geometry.KDTreeSearchParamHybrid
    clouds = [
        open3d.geometry.PointCloud(open3d.utility.Vector3dVector(each)).voxel_down_sample(voxel) for each in (new, old)
    ]
    for cloud in clouds:
        cloud.estimate_normals(search(2 * voxel, 30))
    features = [steps.compute_fpfh_feature(cloud, search(5 * voxel, 100)) for cloud in clouds]
    checks = [
        steps.CorrespondenceCheckerBasedOnEdgeLength(0.9),
        steps.CorrespondenceCheckerBasedOnDistance(1.5 * voxel),
    ]
    options = (
        steps.TransformationEstimationPointToPoint(False),
        3,
        checks,
        steps.RANSACConvergenceCriteria(100_000, 0.999),
    )
    return np.array(
        steps.registration_ransac_based_on_feature_matching(
            *clouds, *features, True, 1.5 * voxel, *options
        ).transformation
    )


def scenes() -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Two clouds in one frame."""
    found = {}
    for name, node in (("campus", 60), ("nclt", 200)):
        keyframes, _ = mapped(name)
        submaps = Submaps(KeyframeLog(keyframes), CloudCache(Records(keyframes).clouds))
        old, new = submaps.behind(node), submaps.behind(node + 5)
        old_from_new = invert(keyframes[node].odom_from_lidar) @ keyframes[node + 5].odom_from_lidar
        found[name] = (
            old.points,
            transform(old.level_from_lidar @ old_from_new @ invert(new.level_from_lidar), new.points),
        )
    old, new = (
        np.asarray(open3d.io.read_point_cloud(str(DATA / f"clouds/{name}.ply")).points, np.float32)
        for name in ("target", "source")
    )
    old, new = (cloud[downsample(cloud, 0.1, 0.5, 100.0)] for cloud in (old, new))
    return found | {"the real scan pair": (old, transform(np.loadtxt(DATA / "clouds/T_target_source.txt"), new))}


def measure(
    align: Callable[[np.ndarray, np.ndarray], np.ndarray], old: np.ndarray, new: np.ndarray
) -> dict[str, object]:
    errors, began = [], time.process_time()
    for offset in OFFSETS:
        motion = make_pose(Rotation.from_euler("ZYX", offset[:3], degrees=True).as_matrix(), offset[3:])
        errors.append(separation(align(old.astype(float), transform(invert(motion), new)) @ invert(motion), np.eye(4)))
    metres, radians = np.transpose(errors)
    right = int(((metres < 0.3) & (radians < np.radians(3))).sum())
    return {
        "within 0.3 m": f"{right} of 5",
        "median m": np.median(metres),
        "CPU ms": round(200 * (time.process_time() - began)),
    }


if __name__ == "__main__":
    warm_up()
    open3d.utility.random.seed(0)
    open3d.utility.set_verbosity_level(open3d.utility.VerbosityLevel.Error)
    methods = {"PDSM": by_pdsm, "PDSM, then fine": partial(by_pdsm, finely=True), "Open3D": by_open3d}
    table(
        "Alignment with no guess",
        [
            {"clouds": name, "method": method} | measure(align, *clouds)
            for name, clouds in scenes().items()
            for method, align in methods.items()
        ],
    )
