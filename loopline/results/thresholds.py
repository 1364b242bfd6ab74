"""The thresholds by which a result's report is drawn."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ReportThresholds:
    """Sets the detail of report.html, and how problems are placed in time."""

    overview_pixels: int = 1400  # along the map's longer side
    overview_margin: int = 10  # pixels around what is drawn
    most_line_points: int = 1500  # in a chart's line, about: bounds the file's size
    cpu_percentile: int = 90  # of the CPU time for a scan, by which the chart is clipped
    cpu_clip: int = 3  # times that percentile: the start would otherwise dwarf the rest
    time_tolerance: float = 1e-3  # s around a problem's span, so that one of a single scan is marked
    whole_run_slack: float = 0.5  # s that a problem may fall short of the recording and still be "throughout"


REPORT = ReportThresholds()


@dataclass(frozen=True)
class FingerprintThresholds:
    """How much of a recording its fingerprint reads."""

    samples: int = 256  # for each ending of files, evenly spread; a terabyte then takes no longer than a gigabyte
    sample_bytes: int = 16_384  # each; a few disk blocks


FINGERPRINT = FingerprintThresholds()
