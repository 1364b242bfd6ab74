"""Searches the whole map for one view: by descriptors, then by counting hits, then by registration.

Each stage passes on all that score about as well as its best, so that a place which looks alike is not missed.
"""

import math
from collections.abc import Generator, Sequence
from itertools import chain
from typing import NamedTuple, TypeVar

import numpy as np

from loopline_odometry.localization.finding.pose_priors import PosePrior
from loopline_odometry.localization.finding.thresholds import HYPOTHESES, POSE_PRIORS, SEARCH
from loopline_odometry.localization.map_filter import MapBelief, update
from loopline_odometry.localization.prior_map import PriorMap
from loopline_odometry.localization.view import View
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import UP, make_pose, rotation_between, rotation_exp, separation
from loopline_shared.kernels.downsampling import downsample
from loopline_shared.messages.map_tiles import TILE_SIZE
from loopline_shared.relocalization.kernels.occupied import CELL
from loopline_shared.relocalization.kernels.polar import SECTOR
from loopline_shared.relocalization.places import AERIAL, NARROW, PolarView, scales_for
from loopline_shared.relocalization.thresholds import PLACES

T = TypeVar("T")
Work = Generator[float, None, T]  # yields the units of work that each of its steps took


class Candidate(NamedTuple):
    """A guess of where the sensor is, and of how the view's level axes are turned there."""

    score: float
    position: Array  # 3, metres in the tiles' frame
    yaw: float  # radians
    scale: int

    @property
    def key(self) -> tuple[float, ...]:
        return *self.position.tolist(), self.yaw, self.scale


class SearchResult(NamedTuple):
    """The distinct poses at which a view was registered."""

    beliefs: list[MapBelief]
    is_complete: bool  # no stage had to leave out a candidate that scored as well as those it kept


class PlaceFinder:
    """Searches for one view, in small steps between which the robot goes on."""

    def __init__(self, prior: PriorMap, view: View) -> None:
        self._prior, self._view, scan = prior, view, view.scan
        self._level = rotation_between(scan.up, UP)
        self._upright = (view.points - scan.origin) @ self._level.T
        spread = downsample(self._upright.astype(np.float32), SEARCH.hit_spacing, 0.0, math.inf)
        self._hit_rays = _some(self._upright[spread], SEARCH.hit_points)
        self._all_rays = (_some(scan.sample, SEARCH.hit_points) - scan.origin) @ self._level.T
        self._moved: dict[tuple[float, ...], Candidate] = {}  # to where it has most hits, by its key
        self._points = np.concatenate([_some(each, SEARCH.registered_points) for each in (view.points, scan.sample)])

    def search(self, within: PosePrior | None = None) -> Work[SearchResult]:
        """Searches every place, or those that a prior allows."""
        places, origin = self._prior.places, self._view.scan.origin
        margins = np.array([scale.spacing for scale in PLACES.scales])[places.scales]
        allowed = within.reaches(places.positions, origin, margins) if within else np.ones(len(margins), bool)
        candidates = yield from self._by_descriptor(allowed)
        given = [self._belief_from(within)] if within and within.yaw is not None else []
        result = yield from self._try(candidates[: SEARCH.fewest_candidates], given, SEARCH.fewest_poses)
        explained = (self._view.compare(self._prior, each.map_from_odom).explained for each in result.beliefs)
        if max(explained, default=0.0) >= HYPOTHESES.least_kept:  # else it is off the map, and thousands score as badly
            result = yield from self._try(candidates[: SEARCH.most_candidates], given, SEARCH.most_poses)
        return SearchResult(result.beliefs, result.is_complete and len(candidates) <= SEARCH.most_candidates)

    def _try(self, candidates: list[Candidate], given: list[MapBelief], most_poses: int) -> Work[SearchResult]:
        """Counts each candidate's hits, and registers the view at the best, and at the `given` poses."""
        # Neighbours follow each other, so that a tile is loaded once.
        for each in sorted(candidates, key=lambda each: tuple(each.position // TILE_SIZE)):
            if each.key not in self._moved:
                self._moved[each.key] = self._by_hits(each)
                yield SEARCH.candidate_work
        poses, registered = _distinct_best([self._moved[each.key] for each in candidates], most_poses), []
        for belief in chain(given, (self._belief_at(self._at_best_height(each)) for each in poses[:most_poses])):
            result = update(belief, self._prior, self._points)
            registered += [result.belief] * result.is_match
            yield SEARCH.pose_work
        return SearchResult(distinct(registered), len(poses) <= most_poses)

    def _by_descriptor(self, allowed: Array) -> Work[list[Candidate]]:
        """Gives the places and yaws that score best, best first; one more than are tried, if there are so many."""
        places, chosen = self._prior.places, []
        for scale in scales_for(self._upright):
            rows, best = np.flatnonzero(allowed & (places.scales == scale)), np.zeros((0, 3))
            view = PolarView.of(self._upright, scale)
            for first in range(0, len(rows), SEARCH.batch):
                some = rows[first : first + SEARCH.batch]
                best = _best_rows(np.concatenate([best, _peaks(view.scores(places.images[some]), some)]))
                yield len(some) / SEARCH.places_per_unit
            alike = (best[:, 0] >= SEARCH.score_shares[scale] * best[:, 0].max(initial=0)).sum()
            chosen.append(best[: max(alike, SEARCH.fewest_candidates)])
        return [
            Candidate(score, places.positions[int(row)], sectors * SECTOR, places.scales[int(row)])
            for score, row, sectors in _best_rows(np.concatenate(chosen)).tolist()
        ]

    def _by_hits(self, candidate: Candidate) -> Candidate:
        """Moves a candidate to where most upright points fall on the map, within its place's square."""
        scale = PLACES.scales[candidate.scale]
        cube = scale.cells * CELL
        steps = math.ceil(scale.spacing / 2 / cube) + (candidate.scale != NARROW)
        x, y = np.mgrid[-steps : steps + 1, -steps : steps + 1].reshape(2, -1) * cube
        sensors = candidate.position + np.column_stack([x, y, np.zeros(len(x))])
        yaws = candidate.yaw + np.array(SEARCH.yaw_steps) * SECTOR
        # No trial pose is exact, so a point counts if it is as near to the map as that explains.
        slacks = cube / 2 + np.linalg.norm(self._hit_rays, axis=1) * SEARCH.yaw_steps[2] * SECTOR / 2
        hits, near = self._prior.count_hits(self._hit_rays, slacks, yaws, sensors, scale.cells)
        row, column = np.unravel_index((hits + SEARCH.near_weight * near).argmax(), hits.shape)
        return Candidate(float(near[row, column]), sensors[column], float(yaws[row]), candidate.scale)

    def _at_best_height(self, candidate: Candidate) -> Candidate:
        _, sensor, yaw, scale = candidate
        steps = np.arange(-SEARCH.height_steps, SEARCH.height_steps + 1)
        cells = (
            PLACES.scales[scale].cells if scale == AERIAL else 1
        )  # the ground must come within a small voxel of its plane
        sensors = sensor + np.outer(steps[np.argsort(np.abs(steps))] * cells * CELL, UP)
        hits, _ = self._prior.count_hits(self._all_rays, np.zeros(len(self._all_rays)), np.array([yaw]), sensors, cells)
        return candidate._replace(position=sensors[hits.argmax()])

    def _belief_at(self, candidate: Candidate, sigma: float | None = None) -> MapBelief:
        sigma = PLACES.scales[candidate.scale].cells * CELL if sigma is None else sigma
        rotation, scan = rotation_exp(candidate.yaw * UP) @ self._level, self._view.scan
        covariance = np.diag([SEARCH.tilt_sigma**2] * 2 + [(SECTOR / 4) ** 2] + [sigma**2] * 3)
        return MapBelief(make_pose(rotation, candidate.position - rotation @ scan.origin), covariance, scan.motion)

    def _belief_from(self, prior: PosePrior) -> MapBelief:
        """Takes a prior at its word, since it may lie where the map has no place, or where all places are alike."""
        assert prior.yaw is not None
        origin, places = self._view.scan.origin, self._prior.places
        position = prior.in_map + rotation_exp(prior.yaw * UP) @ (origin - prior.in_odom)
        if not prior.has_height and len(places.positions):
            position[2] = places.positions[np.linalg.norm((places.positions - position)[:, :2], axis=1).argmin(), 2]
            position = self._at_best_height(Candidate(0.0, position, prior.yaw, NARROW)).position
        return self._belief_at(
            Candidate(0.0, position, prior.yaw, NARROW), prior.radius_at(origin) / POSE_PRIORS.sigmas
        )


def distinct(beliefs: Sequence[MapBelief]) -> list[MapBelief]:
    """Keeps the first of those that have come to one pose. All must be as of one scan."""
    kept: list[MapBelief] = []
    for belief in beliefs:
        if not any(is_same_pose(belief, other) for other in kept):
            kept.append(belief)
    return kept


def is_same_pose(a: MapBelief, b: MapBelief) -> bool:
    metres, radians = separation(a.map_from_odom @ a.motion.odom_from_lidar, b.map_from_odom @ a.motion.odom_from_lidar)
    return metres < SEARCH.same_metres and radians < SEARCH.same_radians


def _peaks(scores: Array, rows: Array) -> Array:
    """Gives rows of score, place and yaw in sectors, for each local maximum of C x SECTORS scores that may matter."""
    least = np.sort(scores.max(axis=1))[-SEARCH.most_candidates :][0]
    good = np.flatnonzero(scores.max(axis=1) >= least)
    scores = scores[good]
    is_peak = (scores > np.roll(scores, 1, axis=1)) & (scores >= np.roll(scores, -1, axis=1))
    places, sectors = np.nonzero(is_peak & (scores > 0))
    return np.column_stack([scores[places, sectors], rows[good[places]], sectors])


def _best_rows(rows: Array) -> Array:
    return rows[np.argsort(-rows[:, 0], kind="stable")[: SEARCH.most_candidates + 1]]


def _distinct_best(candidates: list[Candidate], most: int) -> list[Candidate]:
    """Gives up to `most` + 1 with about as many hits as the best, best first. Of neighbours, one stays."""
    kept: list[Candidate] = []
    for each in sorted(candidates, key=lambda each: -each.score):
        is_poor = len(kept) >= SEARCH.fewest_poses and each.score < SEARCH.hit_share * kept[0].score
        if is_poor or len(kept) > most:
            break
        if not any(_lie_together(each, other) for other in kept):
            kept.append(each)
    return kept


def _lie_together(a: Candidate, b: Candidate) -> bool:
    apart = PLACES.scales[min(a.scale, b.scale)].spacing
    return math.dist(a.position, b.position) < apart and abs(math.remainder(a.yaw - b.yaw, math.tau)) < SECTOR


def _some(points: Array, most: int) -> Array:
    return np.ascontiguousarray(points[np.linspace(0, len(points) - 1, min(most, len(points))).astype(int)])
