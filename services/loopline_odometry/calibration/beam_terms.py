"""Decides which terms of the beam model the evidence shows, and holds the others (equation 7c of docs/estimator.md)."""

import math
from typing import NamedTuple

import numpy as np

from loopline_odometry.calibration.beam_adjustment import Evidence
from loopline_odometry.calibration.beam_model import BeamModel, Beams
from loopline_odometry.calibration.kernels.beams import (
    AZIMUTH,
    AZIMUTH_HARMONICS,
    ELEVATION,
    ELEVATION_HARMONICS,
    OFFSETS,
    RANGE,
)
from loopline_odometry.calibration.thresholds import BEAM_PRIOR
from loopline_shared.arrays import Array


class Term(NamedTuple):
    """Intrinsics that are held or freed together, such as a harmonic's sine and cosine."""

    shapes: Array  # K x M: what one sigma of each of its M unknowns adds to the K intrinsics
    least_size: float  # radians or metres that some intrinsic must change by; a scene's own unevenness fakes less
    least_log_odds: float = BEAM_PRIOR.least_log_odds
    is_per_beam: bool = False
    needed_by: int | None = None  # the rank of a term that this one stays free with


class _Posterior(NamedTuple):
    """A Gaussian over all terms' unknowns, in their prior sigmas."""

    mean: Array
    covariance: Array
    parts: list[slice]  # each term's unknowns

    @classmethod
    def of(cls, evidence: Evidence, scales: Array, parts: list[slice]) -> "_Posterior":
        """`evidence` is of the terms' unknowns, whose prior sigmas are then multiplied by `scales`."""
        covariance = np.linalg.inv(np.eye(len(scales)) + scales[:, None] * evidence.information * scales)
        return cls(covariance @ (evidence.vector * scales), covariance, parts)

    def log_odds(self, rank: int) -> float:
        """Gives the log Bayes factor for a term over none: the Savage-Dickey ratio."""
        mean, covariance = self.mean[self.parts[rank]], self.covariance[self.parts[rank], self.parts[rank]]
        return float(mean @ np.linalg.solve(covariance, mean) + np.linalg.slogdet(covariance)[1]) / 2

    def spread(self, rank: int) -> float:
        """Gives the RMS of a term's unknowns, over as many of them as the evidence determines."""
        mean, variances = self.mean[self.parts[rank]], self.covariance.diagonal()[self.parts[rank]]
        return math.sqrt((mean @ mean + 1e-3) / ((1 - variances).sum() + 1e-3))

    def with_held(self, ranks: list[int]) -> "_Posterior":
        held = np.r_[tuple(self.parts[rank] for rank in ranks)]
        gain = np.linalg.solve(self.covariance[np.ix_(held, held)], self.covariance[held]).T
        return _Posterior(
            self.mean - gain @ self.mean[held], self.covariance - gain @ self.covariance[held], self.parts
        )


def shown_model(evidence: Evidence, expected: BeamModel) -> BeamModel:
    """Gives the likeliest model that differs from the expected one only by terms that are shown."""
    evidence = Evidence(evidence.information, evidence.vector - evidence.information @ expected.intrinsics)
    terms, posterior = _with_fitted_spreads(evidence, _terms_of(expected.beams))
    return BeamModel(expected.beams, expected.intrinsics + _without_aliases(_shown_change(posterior, terms)))


def _terms_of(beams: Beams) -> list[Term]:
    """An azimuth that all beams share is no term, since it is a rotation of the whole LiDAR."""
    unit, prior = np.eye(OFFSETS + 3 * len(beams.sines)), BEAM_PRIOR
    elevations, azimuths, ranges = (unit[:, OFFSETS + kind :: 3] for kind in (ELEVATION, AZIMUTH, RANGE))
    common_elevation = Term(prior.common_elevation * elevations.sum(axis=1, keepdims=True), prior.least_elevation)
    terms = [
        *_harmonics(unit[:, AZIMUTH_HARMONICS], 1, prior.least_azimuth),
        *_harmonics(unit[:, ELEVATION_HARMONICS], 2, prior.least_wobble),
        Term(prior.common_range * ranges.sum(axis=1, keepdims=True), prior.least_common_range),
    ]
    if len(beams.sines) == 1:
        return [*terms, common_elevation]
    same = np.ones((len(beams.sines), 1))
    # Offsets in proportion to the elevation only stretch the height of the floor or of the roof, and never show.
    stretches = np.column_stack([same, beams.sines.clip(max=0), beams.sines.clip(min=0)])
    terms += [
        Term(sigma * (each - each @ left_out @ np.linalg.pinv(left_out)), least_size, is_per_beam=True)
        for each, left_out, sigma, least_size in (
            (ranges, same, prior.beam_range, prior.least_beam_range),
            (azimuths, same, prior.beam_angle, prior.least_beam_angle),
            (elevations, stretches, prior.beam_angle, prior.least_beam_angle),
        )
    ]
    return [*terms, common_elevation._replace(needed_by=len(terms) - 1)]


def _harmonics(unit: Array, first_order: int, least_size: float) -> list[Term]:
    """Makes a term of each two columns. Where two orders fit alike, the lower is the likelier cause."""
    return [
        Term(
            BEAM_PRIOR.harmonic / order * pair,
            least_size,
            BEAM_PRIOR.first_harmonic_log_odds + BEAM_PRIOR.log_odds_per_octave * math.log2(order),
        )
        for order, pair in enumerate(np.hsplit(unit, unit.shape[1] // 2), first_order)
    ]


def _with_fitted_spreads(evidence: Evidence, terms: list[Term]) -> tuple[list[Term], _Posterior]:
    """Scales the prior of each per-beam term to how much this LiDAR's beams differ, and gives the posterior too.

    Differences between neighbours show clearly. They then bound the smooth patterns that hardly show at all.
    """
    shapes, ends = (
        np.hstack([term.shapes for term in terms]),
        np.cumsum([term.shapes.shape[1] for term in terms]).tolist(),
    )
    of_terms = Evidence(shapes.T @ evidence.information @ shapes, evidence.vector @ shapes)
    scales, parts = np.ones(ends[-1]), list(map(slice, [0, *ends], ends))
    per_beam = [rank for rank, term in enumerate(terms) if term.is_per_beam]
    for _ in range(BEAM_PRIOR.spread_iterations if per_beam else 0):
        posterior = _Posterior.of(of_terms, scales, parts)
        for rank in per_beam:
            scales[parts[rank]] *= posterior.spread(rank)
    scaled = [term._replace(shapes=term.shapes * scales[part]) for term, part in zip(terms, parts, strict=True)]
    return scaled, _Posterior.of(of_terms, scales, parts)


def _shown_change(posterior: _Posterior, terms: list[Term]) -> Array:
    """Starts with all terms free, and holds the weaker half of those that are not shown until none is left.

    A term that is shown but too small is not applied. It stays free, or the others would take up its share.
    """
    free = set(range(len(terms)))
    while True:
        judged = [rank for rank in free if terms[rank].needed_by not in free]
        margins = sorted((posterior.log_odds(rank) - terms[rank].least_log_odds, rank) for rank in judged)
        unshown = [rank for margin, rank in margins if margin < 0]
        if not unshown:
            break
        held = unshown[: max(len(unshown) // 2, 1)]
        posterior, free = posterior.with_held(held), free.difference(held)
    change = np.zeros(len(terms[0].shapes))
    for rank in sorted(free):
        own = terms[rank].shapes @ posterior.mean[posterior.parts[rank]]
        change += own * (np.abs(own).max() > terms[rank].least_size)
    return change


def _without_aliases(change: Array) -> Array:
    """Holds the harmonics that may be aliases of one beyond the model.

    Along a street only a few azimuths see far, so such a harmonic shows in all of the model's, up to the highest.
    """
    change = change.copy()
    for part in (AZIMUTH_HARMONICS, ELEVATION_HARMONICS):
        harmonics = change[part].reshape(-1, 2)
        amplitudes = np.linalg.norm(harmonics, axis=1)
        harmonics[amplitudes <= BEAM_PRIOR.alias_ratio * amplitudes[-BEAM_PRIOR.guard_harmonics :].max()] = 0
    return change
