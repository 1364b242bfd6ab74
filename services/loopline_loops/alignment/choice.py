"""The seam of the aligners. Whatever one proposes goes through the same fine registration and verification."""

from loopline_loops.alignment.coarse import align_coarsely
from loopline_loops.alignment.fine import align_finely
from loopline_loops.recognition.scan_context import pose_by_context
from loopline_loops.submaps import Submap
from loopline_shared.arrays import Array


def propose(aligner: str, old: Submap, new: Submap, odometry: Array | None, is_near: bool) -> list[Array]:
    """Poses between the level frames, the likeliest first. `is_near` says that odometry's pose chose the place."""
    if aligner == "pdsm":
        return [odometry] if odometry is not None and is_near else _by_pdsm(old, new)
    from loopline_loops.alignment import hungarian, iterative

    if odometry is not None and is_near:
        guesses = [odometry]
    elif aligner == "groups":
        guesses = hungarian.match_groups(old, new)
    else:
        guesses = _by_pdsm(old, new)[:1] if odometry is None else [odometry, pose_by_context(old, new)]
    if not guesses:
        return []
    if aligner in ("features", "groups"):
        poses = iterative.by_features(old, new, guesses)
    else:
        poses = iterative.by_icp(old, new, guesses, with_intensity=aligner == "intensity-icp")
    return sorted(poses, key=lambda pose: -align_finely(old, new, pose, 400).fitness.score) if poses[1:] else poses


def _by_pdsm(old: Submap, new: Submap) -> list[Array]:
    return [each.old_from_new for each in align_coarsely(old, new)[:3]]
