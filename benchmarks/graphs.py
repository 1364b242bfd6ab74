"""Public pose graphs through Loopline's graph, beside GTSAM's batch optimum, clean and with wrong loops added."""

import sys
from collections import defaultdict

import gtsam
import numpy as np
from harness import DATA, table
from support.records import keyframe
from support.slam import ate

from loopline_graph.graph import PoseGraph
from loopline_graph.publishing.placement import Placement
from loopline_shared.config.settings import GraphSettings
from loopline_shared.geometry.se3 import make_pose, rotation_exp
from loopline_shared.messages import Loop


def as_loop(a: int, b: int, a_from_b: np.ndarray, information: np.ndarray) -> Loop:
    return Loop(node_a=a, node_b=b, a_from_b=a_from_b, information=information, overlap=1, found_by="file")


def solve(chain: dict[int, Loop], loops: list[Loop]) -> PoseGraph:
    graph, pose, by_node = PoseGraph(GraphSettings()), np.eye(4), defaultdict(list)
    for loop in loops:
        by_node[loop.node_b].append(loop)
    graph.add(keyframe(0, pose, cloud=None))
    for node in range(1, len(chain) + 1):
        pose = pose @ chain[node].a_from_b
        graph.add(
            keyframe(node, pose, cloud=None, motion_covariance=np.linalg.inv(chain[node].information)), by_node[node]
        )
    graph.solve_batch()
    return graph


def measure(name: str) -> dict[str, object]:
    factors, start = gtsam.readG2o(str(DATA / f"graphs/{name}.g2o"), True)
    edges = [
        as_loop(*(edge := factors.at(i)).keys(), edge.measured().matrix(), edge.noiseModel().information())
        for i in range(factors.size())
    ]
    chain = {edge.node_b: edge for edge in edges if edge.node_b == edge.node_a + 1}
    loops = [edge for edge in edges if edge.node_b != edge.node_a + 1]
    rng = np.random.default_rng(0)
    pairs = {tuple(sorted(rng.choice(start.size(), 2, replace=False).tolist())) for _ in range(len(loops) // 10)}
    pairs -= {(edge.node_a, edge.node_b) for edge in edges}
    wrong = [
        as_loop(*pair, make_pose(rotation_exp(rng.normal(0, 0.3, 3)), rng.normal(0, 2, 3)), loops[0].information)
        for pair in sorted(pairs)
    ]
    clean, spoilt = solve(chain, loops), solve(chain, loops + wrong)

    ours, anchored = gtsam.Values(), gtsam.NonlinearFactorGraph(factors)
    for node, pose in enumerate(Placement(clean, {}).poses):
        ours.insert(node, gtsam.Pose3(pose))
    anchored.add(gtsam.PriorFactorPose3(0, start.atPose3(0), gtsam.noiseModel.Isotropic.Sigma(6, 1e-4)))
    best = gtsam.LevenbergMarquardtOptimizer(anchored, gtsam.InitializePose3.initialize(anchored)).optimize()
    return {
        "graph": name,
        "cost over the optimum": f"{factors.error(ours) / factors.error(best):.4f}",
        "true loops left out": len(loops) - len(clean.loops),
        "wrong loops kept": f"{sum(loop.id in spoilt.loops for loop in wrong)} of {len(wrong)}",
        "metres from the clean solution": ate(Placement(spoilt, {}).poses, Placement(clean, {}).poses),
    }


if __name__ == "__main__":
    for name in sys.argv[1:] or ("parking-garage", "sphere2500"):
        table("Public pose graphs", [measure(name)])
