"""Runs the algorithms without services, and scores them."""

import numpy as np

from loopline_graph.optimizer import Optimizer
from loopline_loops.detector import Detector
from loopline_odometry.odometry import Odometry
from loopline_odometry.session import Session
from loopline_shared.geometry import invert, nearest_rotation, separation
from loopline_shared.messages import Imu, Keyframe, Rig, Scan
from loopline_shared.settings import OdometrySettings, Settings


class Track:
    def __init__(self, drive, messages=None, rig=None, **settings):
        self.odometry = Odometry(OdometrySettings(**settings), rig or Rig(imu_from_lidar=drive.imu_from_lidar))
        self.estimates = []
        for message in drive.messages() if messages is None else messages:
            if isinstance(message, Imu):
                self.odometry.add_imu(message)
            else:
                self.estimates += self.odometry.add_scan(message)
        self.estimates += self.odometry.finish()
        self.motions = [estimate.motion for estimate in self.estimates]
        self.poses = np.array([motion.odom_from_lidar for motion in self.motions])
        self.truth = drive.truth([motion.stamp for motion in self.motions])
        self.tracking = [motion.tracking for motion in self.motions]
        self.runs = sum(estimate.starts_run for estimate in self.estimates)
        self.warnings = " | ".join(self.odometry.warnings.values())
        assert np.isfinite(self.poses).all()
        assert all(np.isfinite(motion.covariance).all() for motion in self.motions)

    @property
    def ate(self):
        return ate(self.poses, self.truth)


def ate(poses, truth):
    """The RMS distance after a rigid alignment, of poses or of positions."""
    ours, theirs = (each[:, :3, 3] if each.ndim == 3 else each for each in (poses, truth))
    ours, theirs = ours - ours.mean(axis=0), theirs - theirs.mean(axis=0)
    return np.sqrt(((ours @ nearest_rotation(theirs.T @ ours).T - theirs) ** 2).sum(axis=1).mean())


def tilt_degrees(poses, truth):
    return np.degrees(np.linalg.norm(poses[:, 2, :3] - truth[:, 2, :3], axis=1)).mean()


def scans_of(messages):
    return [message for message in messages if isinstance(message, Scan)]


def keyframes_of(drive, messages=None, rig=None, settings=None):
    session = Session(settings or Settings(), rig or Rig(imu_from_lidar=drive.imu_from_lidar))
    outputs = [output for message in messages or drive.messages() for output in session.add(message)]
    return [output for output in outputs + session.end([]) if isinstance(output, Keyframe)]


class Records:
    """What a detector reads and writes, in memory."""

    def __init__(self, keyframes):
        self.all, self._descriptors, self._labels = keyframes, {}, {}

    def solution(self):
        return None

    def pose_blocks(self, numbers):
        return []

    def labels(self, nodes):
        return [self._labels.get(node) for node in nodes]

    def put_labels(self, labels):
        self._labels[labels.node] = labels

    def labelled_nodes(self):
        return set(self._labels)

    def keyframes(self, first):
        return self.all[first:]

    def clouds(self, nodes):
        return [self.all[node].cloud.unpack() if self.all[node].cloud else None for node in nodes]

    def descriptors(self, nodes):
        return [self._descriptors.get(node) for node in nodes]

    def put_descriptor(self, descriptor):
        self._descriptors[descriptor.node] = descriptor


def search_all(keyframes, settings=None):
    detector = Detector((settings or Settings()).loops, Records(keyframes))
    return [detector.search(node) for node in range(len(keyframes))]


def optimise(keyframes, searches, settings=None):
    optimizer = Optimizer(settings or Settings())
    optimizer.receive(keyframes, searches)
    while optimizer.advance():
        pass
    optimizer.finish(Records(keyframes).clouds)
    return optimizer, optimizer.placement()


def loop_errors(searches, truth):
    """Metres and radians, for each loop; `truth` is by node."""
    loops = [loop for search in searches for loop in search.loops]
    errors = [separation(invert(truth[loop.node_a]) @ truth[loop.node_b], loop.a_from_b) for loop in loops]
    return np.array(errors).reshape(-1, 2)


def drifted(keyframes, per_keyframe):
    """The same keyframes, as worse odometry would have given them."""
    result, pose = [], keyframes[0].odom_from_lidar
    for before, keyframe in zip([keyframes[0], *keyframes], keyframes, strict=False):
        pose = pose @ invert(before.odom_from_lidar) @ keyframe.odom_from_lidar @ per_keyframe
        scan_poses = pose @ invert(keyframe.odom_from_lidar) @ keyframe.scan_poses
        result.append(keyframe.model_copy(update={"odom_from_lidar": pose, "scan_poses": scan_poses}))
    return result


def is_near(a, b, metres, radians):
    return bool(np.all(np.less(separation(a, b), (metres, radians))))
