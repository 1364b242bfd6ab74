"""Aligns a candidate with the aligner that the settings name. All share the fine registration."""

from loopline_loops.alignment.coarse import align_coarsely
from loopline_loops.alignment.fine import Alignment, align_by_intensity, align_finely
from loopline_loops.alignment.thresholds import COARSE, ITERATIVE
from loopline_loops.candidates import Candidate
from loopline_loops.recognition.scan_context import HeightAndIntensityContexts, HeightIntensityContext, pose_by_context
from loopline_loops.submaps import Submap
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import invert
from loopline_shared.messages.backend import BY_RADIUS

_SCAN_CONTEXTS = (HeightIntensityContext.name, HeightAndIntensityContexts.name)


def align(aligner: str, candidate: Candidate, old: Submap, new: Submap) -> tuple[Alignment, list[Array]] | None:
    """Returns the best alignment and the runners-up as old_from_new (4, 4), or None if the aligner finds no pose."""
    guess = candidate.guess if candidate.expected is None else candidate.expected.a_from_b
    prior = None if guess is None else old.level_from_lidar @ guess @ invert(new.level_from_lidar)
    by_radius, by_context = candidate.found_by == BY_RADIUS, candidate.found_by in _SCAN_CONTEXTS
    poses = initial_poses(aligner, old, new, prior, by_radius=by_radius, by_context=by_context)
    if not poses:
        return None
    by_geometry = align_finely(old, new, poses[0])
    return align_by_intensity(old, new, by_geometry), poses[1:]


def initial_poses(
    aligner: str, old: Submap, new: Submap, prior: Array | None, *, by_radius: bool, by_context: bool = False
) -> list[Array]:
    """Returns old_from_new poses (4, 4) for the fine registration, the likeliest first.

    `prior` (4, 4) is old_from_new by odometry. `by_radius` says that it chose the place, and so is near enough.
    `by_context` says that a scan context chose it, whose shift then gives the heading.
    """
    if aligner == "pdsm":
        return [prior] if prior is not None and by_radius else _by_pdsm(old, new)
    from loopline_loops.alignment import hungarian, iterative, multi_class  # only the papers' variants need these

    if prior is not None and by_radius:
        guesses = [prior]
    elif aligner == "groups":
        guesses = hungarian.match_groups(old, new)
    elif prior is None:
        guesses = [pose_by_context(old, new)] if by_context else _by_pdsm(old, new)[:1]
    else:
        guesses = [prior, pose_by_context(old, new)]
    if not guesses:
        return []
    if aligner == "groups":
        poses = multi_class.by_classes(old, new, guesses)
    elif aligner == "features":
        poses = iterative.by_features(old, new, guesses)
    else:
        poses = iterative.by_icp(old, new, guesses, with_intensity=aligner == "intensity-icp")
    if len(poses) > 1:
        poses.sort(key=lambda pose: -align_finely(old, new, pose, ITERATIVE.ranking_points).fitness.score)
    return poses


def _by_pdsm(old: Submap, new: Submap) -> list[Array]:
    return [each.old_from_new for each in align_coarsely(old, new)[: COARSE.hypotheses]]
