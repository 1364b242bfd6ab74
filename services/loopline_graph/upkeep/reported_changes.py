"""Chooses which of the clouds that localizing robots have sent of changed places are still worth keeping."""

from collections.abc import Sequence

from loopline_graph.publishing.placement import Placement
from loopline_graph.upkeep.nearby import NearbyKeyframes
from loopline_graph.upkeep.thresholds import REPORTED_CHANGES
from loopline_shared.pointcloud.cell_planes import cell_keys
from loopline_shared.store.keyframe_log import KeyframeLog


def current_changes(nodes: Sequence[int], log: KeyframeLog, placement: Placement) -> set[int]:
    """Returns the newest of `nodes` at each place, unless that place has been mapped since."""
    if not nodes:
        return set()
    nodes, nearby = sorted(nodes), NearbyKeyframes(log, placement)
    positions = placement.poses_of(nodes)[:, :3, 3]
    newest = dict(zip(cell_keys(positions, REPORTED_CHANGES.place).tolist(), range(len(nodes)), strict=True))
    rows = [
        row
        for row in sorted(newest.values())
        if nearby.newest_in_map(positions[row], REPORTED_CHANGES.place) < nodes[row]
    ]
    return {nodes[row] for row in rows[-REPORTED_CHANGES.most :]}
