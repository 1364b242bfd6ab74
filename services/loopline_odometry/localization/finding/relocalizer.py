"""Follows every place at which the robot may be, until one of them wins."""

import math
from collections import deque
from collections.abc import Sequence

from loopline_odometry.localization.finding.hypotheses import (
    Compared,
    Hypothesis,
    favoured_among,
    is_proved,
    is_vetoed,
    judged,
    survivors_of,
    with_best_rival,
)
from loopline_odometry.localization.finding.pose_priors import PosePrior
from loopline_odometry.localization.finding.search import PlaceFinder, Work, is_same_pose
from loopline_odometry.localization.finding.thresholds import HYPOTHESES, SEARCH
from loopline_odometry.localization.map_filter import MapBelief, update
from loopline_odometry.localization.prior_map import PriorMap
from loopline_odometry.localization.view import OdomScan, View
from loopline_shared.arrays import Array
from loopline_shared.geometry.time import to_nanoseconds


class Relocalizer:
    """Searches for the robot from its next scans on. Make another once it is found, or once odometry has broken."""

    def __init__(self, prior: PriorMap) -> None:
        self._prior = prior
        self.hypotheses: list[Hypothesis] = []
        self._scans: deque[OdomScan] = deque(maxlen=HYPOTHESES.view_scans)
        self._search: Work[None] | None = None
        self._has_news = False  # the search has added hypotheses
        self._search_at, self._pause = -(2**63), HYPOTHESES.first_pause
        self._has_searched_everywhere = False
        self._waited = 0  # scans since the hypotheses were last matched

    def step(self, scan: OdomScan, pose_priors: Sequence[PosePrior]) -> MapBelief | None:
        """Takes the next scan, and gives the winner if there is one. The priors go from the tightest to the widest."""
        self._remember(scan)
        has_news = self._go_on_searching(scan, pose_priors)
        self._waited += 1
        is_due = has_news or self._waited * HYPOTHESES.per_scan >= len(self.hypotheses)
        if not (self.hypotheses and is_due) or (view := View.of(self._scans)).is_empty:
            return None
        self._waited = 0
        self.hypotheses = [self._followed(each, scan) for each in self.hypotheses]
        survivors = survivors_of(self._compared(self.hypotheses, view, pose_priors))
        survivors = [judged(*each, scan.origin) for each in survivors]
        self.hypotheses = [each for each, _ in survivors]
        return self._winner(survivors, scan, pose_priors)

    def _remember(self, scan: OdomScan) -> None:
        """Keeps scans that lie apart. Of those taken while it stands, only the first and the newest stay."""
        scans = self._scans
        if len(scans) > 1 and math.dist(scans[-1].origin, scans[-2].origin) < HYPOTHESES.view_spacing:
            scans.pop()
        scans.append(scan)

    def _go_on_searching(self, scan: OdomScan, pose_priors: Sequence[PosePrior]) -> bool:
        """Does one scan's share of a search, and says whether that has added hypotheses."""
        if self._search is None:
            if scan.motion.stamp < self._search_at or (view := View.of(self._scans)).is_empty:
                return False
            self._search = self._searching(view, pose_priors)
        work, self._has_news = 0.0, False
        try:
            while work < SEARCH.work_per_scan and not self._has_news:
                work += next(self._search)
        except StopIteration:
            self._search, self._search_at = None, scan.motion.stamp + to_nanoseconds(self._pause)
            self._pause = min(2 * self._pause, HYPOTHESES.longest_pause)
        return self._has_news

    def _searching(self, view: View, pose_priors: Sequence[PosePrior]) -> Work[None]:
        """Searches inside each prior, and then everywhere, since a prior may be wrong."""
        finder, origin = PlaceFinder(self._prior, view), view.scan.origin
        for within in (*pose_priors, None):
            beliefs, is_complete = yield from finder.search(within)
            compared = []
            for belief in beliefs:
                if within is None or within.contains(belief.map_from_odom, origin):
                    compared += self._compared([Hypothesis(belief, is_complete)], view, pose_priors)
                    yield SEARCH.comparison_work
            found = [each for each, _ in survivors_of(compared)]
            if within is None:
                found = [with_best_rival(each, compared) for each in found]
            self._add(found, origin, pose_priors, is_everywhere=within is None)
            yield 0.0

    def _add(
        self, found: list[Hypothesis], origin: Array, pose_priors: Sequence[PosePrior], *, is_everywhere: bool
    ) -> None:
        """Adds to the hypotheses. Earlier ones stay, in case this search has missed one of them."""
        for new in found:
            same = (at for at, old in enumerate(self.hypotheses) if is_same_pose(old.belief, new.belief))
            if (at := next(same, None)) is None:
                self.hypotheses.append(new)
            elif new.has_known_rivals:
                self.hypotheses[at] = self.hypotheses[at]._replace(has_known_rivals=True, rival=new.rival)
        if len(self.hypotheses) > HYPOTHESES.most:  # too many to follow; those that a prior singles out can still win
            self.hypotheses = favoured_among(self.hypotheses, origin, pose_priors)
        if len(self.hypotheses) > HYPOTHESES.most:
            self.hypotheses = []
        self._has_searched_everywhere |= is_everywhere
        self._has_news = bool(found)

    def _followed(self, hypothesis: Hypothesis, scan: OdomScan) -> Hypothesis:
        predicted = hypothesis.belief.predicted(scan.motion)
        result = update(predicted, self._prior, scan.sample)
        if result.is_match:
            return hypothesis._replace(belief=result.belief, matches=hypothesis.matches + 1)
        return hypothesis._replace(belief=predicted, matches=0)

    def _compared(self, hypotheses: list[Hypothesis], view: View, pose_priors: Sequence[PosePrior]) -> list[Compared]:
        """Compares each with the view, and leaves out those that explain too little of it."""
        allowed = [each for each in hypotheses if not is_vetoed(each.belief, view.scan, pose_priors)]
        compared = [(each, view.compare(self._prior, each.belief.map_from_odom)) for each in allowed]
        return [each for each in compared if each[1].explained >= HYPOTHESES.least_kept]

    def _winner(self, survivors: list[Compared], scan: OdomScan, pose_priors: Sequence[PosePrior]) -> MapBelief | None:
        favoured = favoured_among(self.hypotheses, scan.origin, pose_priors)
        if len(favoured) != 1:
            return None
        hypothesis, comparison = next(each for each in survivors if each[0] is favoured[0])
        if any(prior.contains(hypothesis.belief.map_from_odom, scan.origin) for prior in pose_priors):
            is_believed = self._has_searched_everywhere or comparison.explained >= HYPOTHESES.least_unrivalled
        else:
            is_believed = self._has_searched_everywhere and is_proved(hypothesis, comparison, scan.origin)
        fits = comparison.explained >= HYPOTHESES.least_claimed and comparison.passed <= HYPOTHESES.most_passed
        is_fixed = (
            hypothesis.matches >= HYPOTHESES.least_matches
            and hypothesis.belief.horizontal_sigma < HYPOTHESES.most_sigma
        )
        return hypothesis.belief if hypothesis.has_known_rivals and is_believed and fits and is_fixed else None
