"""Converts a cloud with any fields into a Scan. The meaning of the fields is inferred once for each layout.

All `fields` are (N,) structured arrays as the source gives them. All `points` are (N, 3), in metres in the cloud's
frame.
"""

import re
from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np

from loopline_ingest.fixed_frames.guard import fixed_frame_problem
from loopline_ingest.interpretation.azimuth import find_pattern
from loopline_ingest.interpretation.point_times import TIME_NAMES, PointClock, infer_clock, plausible_period
from loopline_ingest.interpretation.slices import Slicing, find_slicing
from loopline_ingest.interpretation.thresholds import CLOUDS
from loopline_ingest.recording import LIDAR, Arrival, Feed, Notes, RawCloud
from loopline_shared.arrays import Array
from loopline_shared.config.settings import InputSettings
from loopline_shared.errors import InputError
from loopline_shared.geometry.time import to_nanoseconds, to_seconds
from loopline_shared.messages import Scan

_INTENSITY_NAMES = ("intensity", "reflectivity", ".*intens.*", ".*refl.*", "i|signal|remission|amplitude|echo.*")


class CloudReader:
    """Converts one LiDAR's clouds into scans, with the fields, units and timing that its first clouds show."""

    def __init__(self, name: str, first: Sequence[Arrival], feed: Feed, settings: InputSettings, notes: Notes) -> None:
        self._feed = feed
        self._settings = settings
        self._notes = notes
        self._of = "" if name == LIDAR else f" of {name}"  # names the LiDAR in messages, if there are several
        clouds = [arrival.data for arrival in first if isinstance(arrival.data, RawCloud)]
        self.slicing = _slicing(clouds)
        if self.slicing:
            notes.chose(f"slices{self._of}", str(self.slicing))
        self._period = self.slicing.period if self.slicing else _median_period(clouds)
        # A scan is published once its sweep is over, so a header that is a whole sweep old marks the start.
        delay = to_seconds(int(np.median([arrival.time - arrival.data.stamp for arrival in first]))) if first else 0
        self._starts_at_header = settings.time_origin == "start" or (
            settings.time_origin != "end" and CLOUDS.min_start_delay < delay / self._period < CLOUDS.max_start_delay
        )
        self._dtype: np.dtype | None = None
        if clouds:
            self._learn(max(clouds, key=lambda cloud: len(cloud.fields)))

    def to_scan(self, cloud: RawCloud) -> Scan:
        """Converts one cloud. Raises ValueError with the cause if it is unreadable."""
        if cloud.fields.dtype != self._dtype:
            self._learn(cloud)
        points, is_return = _returns(cloud.fields)
        kept: Array | slice = slice(None)  # which copies nothing
        if not is_return.all():
            points, kept = _rows(points, is_return), is_return
        if self._in_fixed_frame and len(points):
            points = _recentred(cloud.fields[is_return])
        intensity = self._read_intensity(cloud.fields, kept)
        stamp = cloud.stamp
        offsets = None
        stamp_if_deskewed = None
        if self._clock and self._time and len(points):
            stamp, offsets = self._clock.read(np.ascontiguousarray(cloud.fields[self._time])[kept], cloud.stamp)
            if not offsets.min() > -CLOUDS.max_time_span:
                raise ValueError(f"its point times span {-offsets.min():.3g} s")
        elif self._pattern and len(points) > 2:
            if self._starts_at_header:
                stamp += to_nanoseconds(self._period)
            fraction = self._pattern(points)
            if self.slicing:  # its own span of azimuth takes the whole period
                fraction = (fraction - fraction.min()) / max(np.ptp(fraction), 1e-6)
            offsets = (fraction - 1) * np.float32(self._period)
            stamp_if_deskewed = cloud.stamp if self._settings.untimed_scans == "auto" else None
        return Scan(
            stamp=stamp, points=points, intensity=intensity, offsets=offsets, stamp_if_deskewed=stamp_if_deskewed
        )

    def _read_intensity(self, fields: Array, kept: Array | slice) -> Array | None:
        """Returns the intensities, from 0 to 1, of the `kept` points."""
        if not self._intensity:
            return None
        with np.errstate(over="ignore", invalid="ignore"):
            intensity = fields[self._intensity].astype(np.float32)[kept] / np.float32(self._full_scale)
        if intensity.min(initial=0) >= 0 and intensity.max(initial=0) <= 1:  # which a NaN fails
            return intensity
        intensity[np.isnan(intensity)] = 0
        return intensity.clip(0, 1, out=intensity)

    def _learn(self, cloud: RawCloud) -> None:
        """Infers the frame, the intensity field and the point times of a new layout."""
        try:
            points, is_return = _returns(cloud.fields)
        except ValueError as error:
            if self._dtype is None:
                raise InputError(f"cannot use the scans{self._of}: {error}") from None
            raise
        points, fields = _rows(points, is_return), cloud.fields[is_return]
        settings = self._settings
        self._in_fixed_frame = len(points) > 0 and self._check_frame(points)
        self._dtype = cloud.fields.dtype if len(points) else None  # after an empty cloud, infer again
        self._intensity = _field(fields, _INTENSITY_NAMES, settings.intensity_field, "input.intensity_field")
        self._full_scale = settings.intensity_scale or (
            _full_scale(fields[self._intensity]) if self._intensity else 1.0
        )
        self._time = _field(fields, TIME_NAMES, settings.time_field, "input.time_field")
        if self._feed.was_in_fixed_frame and settings.untimed_scans != "raw" and not settings.time_field:
            self._time = None  # left over from before the scan was deskewed
        self._clock: PointClock | None = None
        self._pattern: Callable[[Array], Array] | None = None
        if len(points):
            finding = f"field {self._intensity!r}, 0 to {self._full_scale:g}" if self._intensity else "none"
            self._notes.chose(f"intensity{self._of}", finding, "input.intensity_field, input.intensity_scale")
            self._learn_times(points, fields, cloud.stamp)

    def _check_frame(self, points: Array) -> bool:
        """Returns whether the points lie so far from the origin that their frame must be a fixed one."""
        middle = np.median(points, axis=0)
        distance = float(np.linalg.norm(middle))
        spread = float(np.median(np.linalg.norm(points - middle, axis=1)))
        if spread > CLOUDS.max_spread and self._dtype is None:
            raise InputError(
                f"half of the points{self._of} are over {spread:.0f} m from their middle; a scan must be one sweep, "
                "in metres"
            )
        if distance <= max(CLOUDS.far_spreads * spread, CLOUDS.near_distance):
            return False
        could_be_seen = (
            middle[0] > CLOUDS.ahead_cosine * distance or np.abs(middle).max() > CLOUDS.axis_cosine * distance
        )
        if distance < CLOUDS.max_range and (could_be_seen or distance < CLOUDS.very_far_spreads * spread):
            return False
        evidence = f"the points{self._of} lie {distance:.0f} m from their frame's origin"
        self._notes.warn(
            f"{evidence}, so that is not the sensor's frame; "
            "each scan is taken from its own middle, and its pose is that middle's"
        )
        if self._feed.scan_count != 1:  # the middle does not move as the sensor does
            self._notes.report_problem(fixed_frame_problem(evidence))
        return True

    def _learn_times(self, points: Array, fields: Array, stamp: int) -> None:
        settings = self._settings
        subject = f"point times{self._of}"
        if self._time:
            header = stamp if self._feed.has_real_stamps else None
            period = plausible_period(self._period)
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
        in_fixed_frame = self._in_fixed_frame or self._feed.was_in_fixed_frame
        is_processed = self._feed.is_deskewed or in_fixed_frame or self._period > CLOUDS.max_raw_period
        if settings.untimed_scans == "raw" or (settings.untimed_scans == "auto" and not is_processed):
            self._pattern = find_pattern(points)
        edge = "start" if self._starts_at_header else "end"
        finding = (
            f"none; derived from azimuth, with the header at the sweep's {edge}"
            if self._pattern
            else "none; taken as deskewed"
        )
        return self._notes.chose(subject, finding, "input.untimed_scans, input.time_origin")


def _median_period(clouds: Sequence[RawCloud]) -> float:
    """Returns the median seconds between the clouds' stamps."""
    gaps = np.diff([cloud.stamp for cloud in clouds])
    if not len(gaps):
        return CLOUDS.default_period
    return abs(to_seconds(int(np.median(gaps)))) or CLOUDS.default_period


def _slicing(clouds: Sequence[RawCloud]) -> Slicing | None:
    try:
        returns = [_rows(*_returns(cloud.fields)) for cloud in clouds]
    except ValueError:  # reported when the layout is learnt
        return None
    return find_slicing([cloud.stamp for cloud in clouds], returns)


def _returns(fields: Array) -> tuple[Array, Array]:
    """Returns all points and the (N,) mask of valid returns. Drivers mark a miss with NaN or with zeros."""
    with np.errstate(over="ignore", invalid="ignore"):
        x, y, z = (fields[name].astype(np.float32) for name in _axis_names(fields.dtype.names or ()))
        squared = x * x + y * y + z * z
    return np.stack([x, y, z], axis=1), (squared > 0) & (squared < np.inf)


@lru_cache(CLOUDS.remembered_layouts)
def _axis_names(names: tuple[str, ...]) -> list[str]:
    axes = [next((name for name in names if name.lower() == axis), "") for axis in "xyz"]
    if not all(axes):
        raise ValueError(f"it has no x, y and z fields, only: {', '.join(names)}")
    return axes


def _rows(points: Array, is_kept: Array) -> Array:
    """Returns `points[is_kept]` of contiguous float32 points. Seen as one item each, they are copied in runs."""
    return points.view("V12")[:, 0][is_kept].view(np.float32).reshape(-1, 3)


def _recentred(fields: Array) -> Array:
    """Returns the points relative to an assumed sensor position above their median."""
    points = np.column_stack([fields[_field(fields, (axis,)) or axis] for axis in "xyz"]).astype(np.float64)
    return (points - np.median(points, axis=0) - [0, 0, CLOUDS.sensor_height]).astype(np.float32)


def _field(fields: Array, patterns: Sequence[str], wanted: str | None = None, setting: str = "") -> str | None:
    """Returns the field `wanted`, or else the first whose name matches a pattern, trying the patterns in order."""
    names = fields.dtype.names or ()
    if wanted is not None and wanted not in names:
        raise InputError(f"{setting} is {wanted!r}, but the fields are: {', '.join(names)}")
    return wanted or next((name for pattern in patterns for name in names if re.fullmatch(pattern, name.lower())), None)


def _full_scale(values: Array) -> float:
    """Returns the value that stands for full intensity among the (N,) raw `values`."""
    values = values[np.isfinite(values)]
    peak = values.max(initial=0)
    if peak <= 255:
        return 1.0 if peak <= 1 else 255.0
    # Raw signal counts fill little of their 16 bits, so take the power of two above most of them.
    return float(2 ** np.ceil(np.log2(max(np.percentile(values, CLOUDS.intensity_percentile), 256))))
