"""The thresholds of the graph of submaps."""

from dataclasses import dataclass


@dataclass(frozen=True)
class RigidSubmapThresholds:
    """Holds how large a submap gets, and what folding and distrust do to constraints."""

    most_keyframes: int = 10  # keyframes: odometry is good to millimetres over these
    most_translation_sigma: float = 0.05  # m: a submap ends where odometry is less sure, so the graph can bend there
    most_rotation_sigma: float = 0.005  # rad: the same, in rotation
    distrust: float = 10.0  # ratio: on the sigmas of a run that is not good, so it cannot bend a good one
    folding_travel: float = 0.1  # m: whose drift each fold adds, so that years of them give no infinite certainty
    resuming_travel: float = 1000.0  # m: whose drift is allowed to a run that comes back after it was pruned
    hub_slack: float = 8.0  # m: about half a submap, by which an older hub may be farther than the nearest
    most_folded_fixes: int = 30  # fixes: the surest that a submap keeps of its own and those folded into it
    pose_block: int = 4096  # nodes: whose submaps' poses are one record of a checkpoint


SUBMAPS = RigidSubmapThresholds()
