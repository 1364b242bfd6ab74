import gtsam
import numpy as np

from loopline_shared.geometry import invert
from loopline_shared.keyframe_log import KeyframeLog


class Optimizer:
    def __init__(self, settings):
        self.log = KeyframeLog()
        self.isam = gtsam.ISAM2()
        self.searched = 0
        self.rejected = {}
        self.vetoes = set()
        self.pending = {}

    def add_keyframes(self, keyframes):
        for k in keyframes:
            n = len(self.log)
            self.log.extend([k])
            p = self.log.previous(n)
            g, v = gtsam.NonlinearFactorGraph(), gtsam.Values()
            if p is None:
                pose = gtsam.Pose3(k.odom_from_lidar)
                g.add(gtsam.PriorFactorPose3(n, pose, gtsam.noiseModel.Isotropic.Sigma(6, 1e-4)))
            else:
                m = gtsam.Pose3(invert(self.log[p].odom_from_lidar) @ k.odom_from_lidar)
                pose = self.isam.calculateEstimatePose3(p).compose(m)
                g.add(gtsam.BetweenFactorPose3(p, n, m, gtsam.noiseModel.Gaussian.Covariance(k.motion_covariance)))
            v.insert(n, pose)
            self.isam.update(g, v)

    def add_searches(self, searches):
        self.pending.update({s.node: s for s in searches})
        while self.searched in self.pending and self.searched < len(self.log):
            for l in self.pending.pop(self.searched).loops:
                g = gtsam.NonlinearFactorGraph()
                g.add(
                    gtsam.BetweenFactorPose3(
                        l.node_a,
                        l.node_b,
                        gtsam.Pose3(l.a_from_b),
                        gtsam.noiseModel.Gaussian.Information(l.information),
                    )
                )
                self.isam.update(g, gtsam.Values())
            self.searched += 1

    def set_vetoes(self, v):
        self.vetoes = v

    def finish(self):
        pass

    def poses(self):
        rows = gtsam.utilities.extractPose3(self.isam.calculateEstimate())
        poses = np.tile(np.eye(4), (len(rows), 1, 1))
        poses[:, :3, :3], poses[:, :3, 3] = rows[:, :9].reshape(-1, 3, 3), rows[:, 9:]
        return poses
