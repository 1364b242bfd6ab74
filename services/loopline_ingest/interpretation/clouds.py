"""Turns a cloud with any fields into a Scan. What each field means is settled once for each layout."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from loopline_ingest.fixed_frames.guard import fixed_frame_problem
from loopline_ingest.interpretation.azimuth import find_pattern
from loopline_ingest.interpretation.point_times import TIME_NAMES, PointClock, infer_clock
from loopline_ingest.interpretation.slices import Slicing, find_slicing
from loopline_ingest.recording import LIDAR, Arrival, Feed, Notes, RawCloud
from loopline_shared.arrays import Array
from loopline_shared.config.settings import InputSettings
from loopline_shared.errors import InputError
from loopline_shared.geometry.time import to_nanoseconds, to_seconds
from loopline_shared.messages import Scan

_INTENSITY_NAMES = ("intensity", "reflectivity", ".*intens.*", ".*refl.*", "i|signal|remission|amplitude|echo.*")
_SENSOR_HEIGHT = 1.5
_SLOWEST_SWEEP = 0.25  # seconds; scans that are farther apart have been picked, and so processed
_WIDEST = 500.0  # metres
_REACH = 500.0  # metres; survey LiDARs on drones see 450
_NEAR = 80.0  # metres; a cloud nearer to its origin shows its frame only by motion
_FAR, _VERY_FAR = 4.0, 8.0  # spreads from the origin; a 38 degree field of view puts a wall at about 6
_AHEAD, _ALONG_AXIS = 0.75, 0.96  # cosines; a narrow field looks along x, or along any axis of a rig's frame


class CloudReader:
    """For one LiDAR."""

    def __init__(self, name: str, first: Sequence[Arrival], feed: Feed, settings: InputSettings, notes: Notes) -> None:
        self._feed, self._settings, self._notes, self._of = (
            feed,
            settings,
            notes,
            "" if name == LIDAR else f" of {name}",
        )
        clouds = [arrival.data for arrival in first if isinstance(arrival.data, RawCloud)]
        self.slicing = _slicing(clouds)
        if self.slicing:
            notes.chose(f"slices{self._of}", str(self.slicing))
        gaps = np.diff([cloud.stamp for cloud in clouds])
        self._period = abs(to_seconds(int(np.median(gaps)))) or 0.1 if len(gaps) else 0.1
        self._period = self.slicing.period if self.slicing else self._period
        # A scan is published once its sweep is over, so a header that is a whole sweep old marks the start.
        delay = to_seconds(int(np.median([arrival.time - arrival.data.stamp for arrival in first]))) if first else 0
        self._starts_at_header = settings.time_origin == "start" or (
            settings.time_origin != "end" and 0.9 < delay / self._period < 5
        )
        self._dtype: np.dtype | None = None
        if clouds:
            self._learn(max(clouds, key=lambda cloud: len(cloud.fields)))

    def to_scan(self, cloud: RawCloud) -> Scan:
        if cloud.fields.dtype != self._dtype:
            self._learn(cloud)
        points, seen = _returns(cloud.fields)
        if not seen.all():
            points = np.compress(seen, points, axis=0)
        if self._is_placed and len(points):
            points = _from_their_middle(cloud.fields[seen])
        stamp, intensity, offsets, stamp_if_deskewed = cloud.stamp, None, None, None
        if self._intensity:
            with np.errstate(over="ignore", invalid="ignore"):
                intensity = cloud.fields[self._intensity].astype(np.float32)[seen] / np.float32(self._full_scale)
            intensity = np.fmin(np.fmax(intensity, 0), 1)  # unlike clip, this also clears NaN
        if self._clock and self._time and len(points):
            stamp, offsets = self._clock.read(np.ascontiguousarray(cloud.fields[self._time])[seen], cloud.stamp)
            if not offsets.min() > -1:
                raise ValueError(f"its point times span {-offsets.min():.3g} s")
        elif self._pattern and len(points) > 2:
            stamp += to_nanoseconds(self._period) * self._starts_at_header
            fraction = self._pattern(points)
            if self.slicing:  # its own span of azimuth takes the whole period
                fraction = (fraction - fraction.min()) / max(np.ptp(fraction), 1e-6)
            offsets = (fraction - 1) * np.float32(self._period)
            stamp_if_deskewed = cloud.stamp if self._settings.untimed_scans == "auto" else None
        return Scan(
            stamp=stamp, points=points, intensity=intensity, offsets=offsets, stamp_if_deskewed=stamp_if_deskewed
        )

    def _learn(self, cloud: RawCloud) -> None:
        try:
            points, seen = _returns(cloud.fields)
        except ValueError as error:
            raise (InputError(f"cannot use the scans{self._of}: {error}") if self._dtype is None else error) from None
        points, fields, settings = points[seen], cloud.fields[seen], self._settings
        self._is_placed = len(points) > 0 and self._check_frame(points)
        self._dtype = cloud.fields.dtype if len(points) else None  # an empty cloud teaches nothing
        self._intensity = _field(fields, _INTENSITY_NAMES, settings.intensity_field, "input.intensity_field")
        self._full_scale = settings.intensity_scale or (
            _full_scale(fields[self._intensity]) if self._intensity else 1.0
        )
        self._time = _field(fields, TIME_NAMES, settings.time_field, "input.time_field")
        if self._feed.is_moved_back and settings.untimed_scans != "raw" and not settings.time_field:
            self._time = None  # left over from before the scan was deskewed
        self._clock: PointClock | None = None
        self._pattern: Callable[[Array], Array] | None = None
        if len(points):
            finding = f"field {self._intensity!r}, 0 to {self._full_scale:g}" if self._intensity else "none"
            self._notes.chose(f"intensity{self._of}", finding, "input.intensity_field, input.intensity_scale")
            self._learn_times(points, fields, cloud.stamp)

    def _check_frame(self, points: Array) -> bool:
        """Whether the points are in a fixed frame and not the sensor's: they then lie far from its origin."""
        middle = np.median(points, axis=0)
        distance, spread = float(np.linalg.norm(middle)), float(np.median(np.linalg.norm(points - middle, axis=1)))
        if spread > _WIDEST and self._dtype is None:
            raise InputError(
                f"half of the points{self._of} are over {spread:.0f} m from their middle; a scan must be one sweep, "
                "in metres"
            )
        if distance <= max(_FAR * spread, _NEAR):
            return False
        could_be_seen = middle[0] > _AHEAD * distance or np.abs(middle).max() > _ALONG_AXIS * distance
        if distance < _REACH and (could_be_seen or distance < _VERY_FAR * spread):
            return False
        evidence = f"the points{self._of} lie {distance:.0f} m from their frame's origin"
        self._notes.warn(
            f"{evidence}, so that is not the sensor's frame; "
            "each scan is taken from its own middle, and its pose is that middle's"
        )
        if self._feed.scan_count != 1:  # the middle does not move as the sensor does
            self._notes.doubt(fixed_frame_problem(evidence))
        return True

    def _learn_times(self, points: Array, fields: Array, stamp: int) -> None:
        settings, subject = self._settings, f"point times{self._of}"
        if self._time:
            header, period = stamp if self._feed.has_real_stamps else None, min(max(self._period, 0.05), 0.2)
            share = self._period / period if self.slicing else 1.0
            self._clock = infer_clock(
                fields[self._time], header, period, settings.time_unit, settings.time_origin, share
            )
        if self._clock:
            return self._notes.chose(
                subject, f"field {self._time!r}, {self._clock}", "input.time_field, input.time_unit, input.time_origin"
            )
        if self.slicing and settings.untimed_scans != "raw":
            return self._notes.chose(subject, "none; each slice is taken at its header's stamp", "input.untimed_scans")
        if self._time:
            self._notes.warn(
                f"field {self._time!r} does not hold the times of a sweep (all equal, or an epoch in float32); "
                "it is ignored"
            )
        is_placed = self._is_placed or self._feed.is_moved_back
        is_processed = self._feed.is_deskewed or is_placed or self._period > _SLOWEST_SWEEP
        if settings.untimed_scans == "raw" or (settings.untimed_scans == "auto" and not is_processed):
            self._pattern = find_pattern(points)
        edge = "start" if self._starts_at_header else "end"
        finding = (
            f"none; derived from azimuth, with the header at the sweep's {edge}"
            if self._pattern
            else "none; taken as deskewed"
        )
        return self._notes.chose(subject, finding, "input.untimed_scans, input.time_origin")


def _slicing(clouds: Sequence[RawCloud]) -> Slicing | None:
    try:
        returns = [points[seen] for points, seen in (_returns(cloud.fields) for cloud in clouds)]
    except ValueError:  # reported when the layout is learnt
        return None
    return find_slicing([cloud.stamp for cloud in clouds], returns)


def _returns(fields: Array) -> tuple[Array, Array]:
    """All points, and which of them are returns: drivers mark a miss with NaN or with zeros."""
    names = [_field(fields, (axis,)) for axis in "xyz"]
    if None in names:
        raise ValueError(f"it has no x, y and z fields, only: {', '.join(fields.dtype.names or ())}")
    with np.errstate(over="ignore", invalid="ignore"):
        x, y, z = (fields[name].astype(np.float32) for name in names)
        squared = x * x + y * y + z * z
    return np.stack([x, y, z], axis=1), (squared > 0) & (squared < np.inf)


def _from_their_middle(fields: Array) -> Array:
    points = np.column_stack([fields[_field(fields, (axis,)) or axis] for axis in "xyz"]).astype(np.float64)
    return (points - np.median(points, axis=0) - [0, 0, _SENSOR_HEIGHT]).astype(np.float32)


def _field(fields: Array, patterns: Sequence[str], wanted: str | None = None, setting: str = "") -> str | None:
    names = fields.dtype.names or ()
    if wanted is not None and wanted not in names:
        raise InputError(f"{setting} is {wanted!r}, but the fields are: {', '.join(names)}")
    return wanted or next((name for pattern in patterns for name in names if re.fullmatch(pattern, name.lower())), None)


def _full_scale(values: Array) -> float:
    values = values[np.isfinite(values)]
    peak = values.max(initial=0)
    if peak <= 255:
        return 1.0 if peak <= 1 else 255.0
    # Raw signal counts fill little of their 16 bits; a few retroreflectors should not darken the rest.
    return float(2 ** np.ceil(np.log2(max(np.percentile(values, 99), 256))))
