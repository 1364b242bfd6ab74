"""Now and then compares a whole scan with the map, to tell where the map is out of date or the pose is wrong."""

import math

from loopline_odometry.localization.map_filter import MapBelief
from loopline_odometry.localization.prior_map import PriorMap
from loopline_odometry.localization.thresholds import CHANGES, STATUS
from loopline_odometry.localization.view import OdomScan, View
from loopline_shared.geometry.time import to_seconds


class MapWatch:
    """Reports each changed or unmapped place once for each version of the map."""

    def __init__(self) -> None:
        self.change: float | None = None  # the share of a scan that the map lacks, until `take_change`
        self._reported: dict[tuple[int, ...], None] = {}  # cells of the map, oldest first
        self.forget_checks()

    def forget_checks(self) -> None:
        self._checked: OdomScan | None = None
        self._passed = 0.0  # share of the last checked scan's beams
        self._contradicted_since: int | None = None
        self._changed_checks = 0  # in a row

    def forget_places(self) -> None:
        self._reported.clear()

    def disproves(self, scan: OdomScan, *, is_match: bool) -> bool:
        """Says whether beams go through the map's surfaces so much that the pose must be wrong.

        Whatever has left the place does that too, so against a match it takes far more.
        """
        if not is_match:
            return self._passed > STATUS.passed_without_match
        since = self._contradicted_since
        return since is not None and to_seconds(scan.motion.stamp - since) > STATUS.most_contradicted

    def is_due(self, scan: OdomScan, *, is_urgent: bool) -> bool:
        if self._checked is None or is_urgent:
            return True
        seconds, (least, most) = to_seconds(scan.motion.stamp - self._checked.motion.stamp), STATUS.check_seconds
        has_moved = math.dist(scan.origin, self._checked.origin) > STATUS.check_distance
        return seconds > (least if has_moved or self._contradicted_since is not None else most)

    def check(self, view: View, prior: PriorMap, belief: MapBelief) -> None:
        self._checked = view.scan
        if view.is_empty:
            self._passed, self._contradicted_since = 0.0, None
            return
        comparison = view.compare(prior, belief.map_from_odom)
        self._passed = comparison.passed
        if self._passed < STATUS.passed_despite_match:
            self._contradicted_since = None
        elif self._contradicted_since is None:
            self._contradicted_since = view.scan.motion.stamp
        self._changed_checks = self._changed_checks + 1 if 1 - comparison.explained > CHANGES.least_share else 0
        if self._changed_checks >= CHANGES.least_checks:
            self._report(belief, 1 - comparison.explained)

    def note_unmapped(self, scan: OdomScan, reckoned: MapBelief) -> None:
        """Reports a place beyond the map, as long as dead reckoning says where that is."""
        if len(scan.sample) and reckoned.horizontal_sigma < CHANGES.cell:
            self._report(reckoned, 1.0)

    def take_change(self) -> float | None:
        change, self.change = self.change, None
        return change

    def _report(self, belief: MapBelief, share: float) -> None:
        cell = tuple((belief.position // CHANGES.cell).astype(int).tolist())
        if cell not in self._reported:
            self._reported[cell], self.change = None, share
            if len(self._reported) > CHANGES.most_remembered:
                del self._reported[next(iter(self._reported))]
