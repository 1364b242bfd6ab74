"""IMU samples and GNSS fixes from CSV files."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from loopline_ingest.folders.files import beside, parse_time, to_stamps
from loopline_ingest.recording import GNSS, IMU, Arrival, ImuSample, Notes
from loopline_shared.arrays import Array
from loopline_shared.clock import to_nanoseconds
from loopline_shared.errors import InputError
from loopline_shared.messages import Fix
from loopline_shared.settings import InputSettings
from loopline_shared.tables import Table, read_table

UNKNOWN_FIX_SIGMA = np.array([3.0, 3.0, 6.0])  # a receiver without corrections
_TIME = r"t|ts|.*time.*|.*stamp.*|s|sec|secs|seconds"
_FORCE, _RATE = r"(a|ars+|.*acc\w*?){}", r"(g|w|wrs+|.*gyr\w*?|.*ang\w*?vel\w*?|.*omega|.*rate){}"


def read_beside(folder: Path, settings: InputSettings, notes: Notes) -> tuple[list[Arrival], list[Arrival]]:
    imu = settings.imu_csv or beside(folder, "imu.csv")
    gnss = settings.gnss_csv or beside(folder, "gnss.csv", "gps.csv")
    samples = _read_imu(read_table(Path(imu).expanduser()), settings) if imu and settings.use_imu else []
    fixes = _read_gnss(read_table(Path(gnss).expanduser())) if gnss and settings.use_gnss else []
    for sensor, file, found in ((IMU, imu, samples), (GNSS, gnss, fixes)):
        notes.chose(sensor, f"{file}, {len(found)} rows" if found else "none", f"input.{sensor.lower()}_csv")
    return samples, fixes


def imu_arrivals(stamps: Sequence[int], forces: Array, rates: Array, settings: InputSettings) -> list[Arrival]:
    offset = to_nanoseconds(settings.imu_clock_offset or 0)
    rows = zip(stamps, forces.tolist(), rates.tolist(), strict=True)
    return [Arrival(stamp + offset, IMU, ImuSample(stamp, tuple(force), tuple(rate))) for stamp, force, rate in rows]


def fix_arrivals(stamps: Sequence[int], places: Array, sigmas: Array) -> list[Arrival]:
    """Rows without a fix are left out."""
    valid = (
        np.isfinite(places).all(axis=1) & places[:, :2].any(axis=1) & (np.abs(places[:, :2]) <= [90, 360]).all(axis=1)
    )
    sigmas = np.where((sigmas > 0) & (sigmas < np.inf), sigmas, UNKNOWN_FIX_SIGMA)
    return [
        Arrival(
            stamps[row],
            GNSS,
            Fix(
                stamp=stamps[row],
                latitude=places[row, 0],
                longitude=places[row, 1],
                altitude=places[row, 2],
                sigma=sigmas[row],
            ),
        )
        for row in np.flatnonzero(valid).tolist()
    ]


def stamps_of(table: Table) -> list[int]:
    column = table.find(_TIME) or 0
    times = table.column(column, parse_time, "a time")
    stamps = to_stamps(times, table.names[column] if table.names else "")
    if len(stamps) > 3 and len(set(stamps)) < len(stamps) / 2:
        raise InputError(f"{table.path}: most of its times repeat, as if a spreadsheet had rounded them")
    return stamps


def _read_imu(table: Table, settings: InputSettings) -> list[Arrival]:
    if not table.names and table.width == 7:  # the triple that feels gravity is the accelerometer
        triples = table.numbers(1, 2, 3), table.numbers(4, 5, 6)
        forces, rates = sorted(
            triples,
            key=lambda values: (
                np.nanstd(norms := np.linalg.norm(values, axis=1)) / (np.nanmean(norms) + 1e-9)
                + (not 0.7 < np.nanmedian(norms) < 15)
            ),
        )
    else:
        wanted = [kind.format(axis) for kind in (_FORCE, _RATE) for axis in "xyz"]
        values = table.numbers(*_columns(table, wanted, "time, ax, ay, az, gx, gy, gz"))
        forces, rates = values[:, :3], values[:, 3:]
    return imu_arrivals(stamps_of(table), forces, rates, settings)


def _read_gnss(table: Table) -> list[Arrival]:
    wanted = ("(field)?lat.*", "(field)?(lon|lng).*", "(field)?(alt.*|height|h|ele.*)")
    plain = not table.names and table.width == 4
    places = table.numbers(*((1, 2, 3) if plain else _columns(table, wanted, "time, latitude, longitude, altitude")))
    if (beyond := np.flatnonzero(np.abs(places[:, 0]) > 90)).size:
        raise InputError(
            f"{table.path}, line {table.lines[beyond[0]]}: {places[beyond[0], 0]} is not a latitude in degrees"
        )
    accuracy = table.find("sigma|.*accuracy|hacc|eph|std")
    sigmas = np.zeros_like(places) if accuracy is None else table.numbers(accuracy) * [1, 1, 2]
    return fix_arrivals(stamps_of(table), places, sigmas)


def _columns(table: Table, patterns: Sequence[str], example: str) -> list[int]:
    found = [index for pattern in patterns if (index := table.find(pattern)) is not None]
    if len(found) < len(patterns):
        raise InputError(f"{table.path} needs a header like `{example}`; it has: {', '.join(table.names) or 'none'}")
    return found
