"""Runs the algorithms without services, and scores them."""

import numpy as np
from scipy.spatial.transform import Rotation, Slerp

from loopline_graph.optimizer import Optimizer
from loopline_loops.detector import Detector
from loopline_odometry.hindsight import Hindsight
from loopline_odometry.odometry import OdometryPipeline
from loopline_odometry.preprocessing.sweep import Sweep
from loopline_odometry.session import Session
from loopline_shared.config.settings import OdometrySettings, Settings
from loopline_shared.geometry.se3 import from_row, invert, nearest_rotation, separation
from loopline_shared.geometry.trajectory import Trajectory
from loopline_shared.messages import Imu, Keyframe, Rig, Scan, Wheels


class Track:
    def __init__(self, drive, messages=None, rig=None, hindsight=False, **settings):
        rig = rig or Rig(imu_from_lidar=drive.imu_from_lidar)
        self.odometry = (Hindsight if hindsight else OdometryPipeline)(OdometrySettings(**settings), rig)
        self.estimates = []
        for message in drive.messages() if messages is None else messages:
            if isinstance(message, Imu):
                self.odometry.add_imu(message)
            elif isinstance(message, Wheels):
                self.odometry.add_wheels(message)
            elif isinstance(message, Sweep):
                self.estimates += self.odometry.add_sweep(message)
            elif isinstance(message, Scan):
                self.estimates += self.odometry.add_scan(message)
        self.estimates += self.odometry.finish()
        self.motions = [estimate.motion for estimate in self.estimates]
        self.poses = np.array([motion.odom_from_lidar for motion in self.motions])
        self.stamps = np.array([motion.stamp for motion in self.motions])
        self.truth = drive and drive.truth(self.stamps)
        self.tracking = [motion.tracking for motion in self.motions]
        self.runs = sum(estimate.starts_run for estimate in self.estimates)
        self.warnings = " | ".join(self.odometry.warnings.values())
        self.problems = {problem.code: problem for problem in self.odometry.problems}
        assert np.isfinite(self.poses).all()
        assert all(np.isfinite(motion.covariance).all() for motion in self.motions)

    @property
    def ate(self):
        return ate(self.poses, self.truth)


class Recorded:
    """Stands in for a drive, with a trajectory as its truth."""

    def __init__(self, trajectory):
        self._first, self._places = trajectory.stamps[0], trajectory.poses[:, :3, 3]
        self._times = (trajectory.stamps - self._first) / 1e9
        self._rotations = Slerp(self._times, Rotation.from_matrix(trajectory.poses[:, :3, :3]))

    @classmethod
    def read(cls, path):
        rows = np.loadtxt(path)
        return cls(Trajectory((rows[:, 0] * 1e9).astype(np.int64), np.array([from_row(row[1:]) for row in rows])))

    def truth(self, stamps):
        times = np.clip((np.asarray(stamps) - self._first) / 1e9, 0, self._times[-1])
        poses = np.tile(np.eye(4), (len(times), 1, 1))
        poses[:, :3, :3] = self._rotations(times).as_matrix()
        poses[:, :3, 3] = np.column_stack([np.interp(times, self._times, axis) for axis in self._places.T])
        return poses


def travelled(poses):
    return np.linalg.norm(np.diff(poses[:, :3, 3], axis=0), axis=1)


def deskewed(scan, drive, moment=0.0):
    """Its points as seen from one pose, `moment` seconds from its stamp."""
    stamp = scan.stamp + round(moment * 1e9)
    times, which = np.unique(scan.offsets.round(4), return_inverse=True)
    poses = (invert(drive.truth([stamp])[0]) @ drive.truth(scan.stamp + (times * 1e9).astype(np.int64)))[which]
    return np.einsum("nij,nj->ni", poses[:, :3, :3], scan.points) + poses[:, :3, 3]


def with_imu(messages, change):
    """`change` takes and gives stamps, and rows of acceleration and angular velocity."""
    for message in messages:
        if isinstance(message, Imu):
            stamps, rows = change(message.stamps, np.hstack([message.acceleration, message.angular_velocity]))
            message = Imu(stamps=stamps, acceleration=rows[:, :3], angular_velocity=rows[:, 3:])
        yield message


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

    name = "default"

    def __init__(self, keyframes):
        self.all, self._descriptors, self._labels, self._searches, self._labelled_to = keyframes, {}, {}, {}, {}
        self.relabelled = []

    def solution(self):
        return None

    def has_solution(self):
        return False

    def edition_number(self):
        return 0

    def labels(self, nodes):
        return [self._labels.get(node) for node in nodes]

    def put_labels(self, *labels, replaces=False):
        self._labels |= {each.node: each for each in labels}
        self.relabelled += [each.node for each in labels] * replaces

    def labelled_to(self):
        return dict(self._labelled_to)

    def put_labelled_to(self, run_id, node):
        self._labelled_to[run_id] = node

    def keyframes(self, first, count):
        return self.all[first : first + count]

    def headers(self, nodes):
        return [self.all[node] for node in nodes]

    def retired_scans(self, ids):
        return []

    def searches(self, nodes):
        return [self._searches.get(node) for node in nodes]

    def add_search(self, search):
        self._searches[search.node] = search
        return search

    def clouds(self, nodes):
        return [self.all[node].cloud.unpack() if self.all[node].cloud else None for node in nodes]

    def descriptors(self, nodes):
        return [self._descriptors.get(node) for node in nodes]

    def put_descriptor(self, descriptor):
        self._descriptors[descriptor.node] = descriptor


def search_all(keyframes, settings=None):
    detector = Detector((settings or Settings()).loops, records := Records(keyframes))
    return [records.add_search(detector.search(node)) for node in range(len(keyframes))]


def optimise(keyframes, searches, settings=None):
    optimizer = Optimizer(settings or Settings())
    optimizer.receive(keyframes, searches)
    while optimizer.advance():
        pass
    optimizer.refine(Records(keyframes).clouds, optimizer.graph.solve_batch())
    return optimizer, optimizer.placement()


def loop_errors(searches, truth):
    """Metres and radians, for each loop; `truth` is by node."""
    loops = [loop for search in searches for loop in (*search.loops, *search.beyond_drift)]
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
