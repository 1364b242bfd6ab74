"""Trajectories in the text formats that evaluation tools read."""

from loopline_shared.clock import format_seconds
from loopline_shared.geometry import to_row
from loopline_shared.map_view import Trajectory


def to_tum(trajectory: Trajectory) -> str:
    line = "%s" + " %.6f" * 3 + " %.9f" * 4 + "\n"
    rows = zip(trajectory.stamps, to_row(trajectory.poses).tolist(), strict=True)
    return "".join(line % (format_seconds(stamp), *row) for stamp, row in rows)


def to_kitti(trajectory: Trajectory) -> str:
    line = " ".join(["%.9e"] * 12) + "\n"
    return "".join(line % tuple(row) for row in trajectory.poses[:, :3].reshape(-1, 12).tolist())
