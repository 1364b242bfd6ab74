"""Groups the runs that loops have joined, and that therefore share a frame."""

from collections.abc import Iterable

from loopline_shared.messages import Loop
from loopline_shared.store.keyframe_log import KeyframeLog


def group_runs(log: KeyframeLog, loops: Iterable[Loop]) -> dict[str, str]:
    """Returns the group of each mapping run. A group is named after its earliest run."""
    group = {run_id: run_id for run_id, nodes in log.runs.items() if not log[nodes[0]].is_guest}
    for runs in sorted({(log[loop.node_a].run_id, log[loop.node_b].run_id) for loop in loops}):
        first, second = sorted((group[run_id] for run_id in runs), key=lambda run_id: log.runs[run_id][0])
        group = {run_id: first if head == second else head for run_id, head in group.items()}
    return group
