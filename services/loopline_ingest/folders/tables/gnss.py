"""Reads a GNSS table's positions, their sigmas, and which rows have a fix."""

import re
from typing import NamedTuple

import numpy as np

from loopline_ingest.folders.tables import columns
from loopline_ingest.folders.tables.columns import CENTIMETRES, LENGTHS, METRES, MILLIMETRES, Column, Quantity, Unit
from loopline_ingest.folders.tables.coordinates import DEGREES_E7, read_coordinates
from loopline_ingest.folders.tables.thresholds import GNSS_TABLE
from loopline_ingest.recording import Notes
from loopline_shared.arrays import Array
from loopline_shared.errors import InputError
from loopline_shared.text.tables import Table, parse_number

_ALTITUDE = Quantity(
    "the altitude",
    (
        "alt|altitude",
        "height|h|hgt",
        "(alt|altitude|height|h)(above)?(ellipsoid(al)?|ell|wgs84|hae)|(ellipsoid(al)?|ell)(alt|altitude|height)|hae",
        "(alt|altitude|height|h)(above)?(a?msl|asl|(mean)?sealevel)|(a?msl|ortho(metric)?)(alt|altitude|height)?",
        "ele|elev|elevation",
    ),
    LENGTHS,
    r"(alt|altitude|height|elevation)(?! acc| vel| rate| above ground| above take)",
)
_SIGMA_WORDS = "(sd|std|stdev|stddev|sig|sigma|err|error|acc|accuracy|rms|uncertainty)"


def _sigma(what: str, axis: str, *others: str) -> Quantity:
    return Quantity(
        f"the {what} sigma", (f"{_SIGMA_WORDS}({axis})|({axis})(pos|position)?{_SIGMA_WORDS}", *others), LENGTHS
    )


_HORIZONTAL = _sigma("horizontal", "h|hor|horz|horiz|horizontal|xy", "eph", _SIGMA_WORDS)
_SIGMAS = (
    _sigma("east", "e|east|x|lon|long|lng|longitude", "epx"),
    _sigma("north", "n|north|y|lat|latitude", "epy"),
    _sigma("vertical", "u|up|v|ver|vert|vertical|z|d|down|alt|altitude|height|hgt", "epv"),
)
_VARIANCES = [
    Quantity(f"the {axis} variance", (f"cov(ariance)?({3 * at + at}|{at}{at}|{names})|var(iance)?({names})",))
    for at, (axis, names) in enumerate(
        (("east", "e|ee|east|x|xx"), ("north", "n|nn|north|y|yy"), ("up", "u|uu|up|z|zz"))
    )
]
_STATUS = Quantity(
    "the status",
    ("(status|fix|nav)?status|fix(type|mode)|fix|mode", "(fix)?(q|qual|quality)(indicator)?|(is|fix)?valid|fixok"),
)
_NO_FIX = re.compile(r"v|n|false|void|invalid|no.?fix|(status.?)?no.?fix|no.?gps|no", re.IGNORECASE)
_LAYOUTS = {
    3: ["time", "latitude", "longitude"],
    4: ["time", "latitude", "longitude", "altitude"],
    18: [  # `ros2 topic echo --csv`
        *("header.stamp.sec", "header.stamp.nanosec", "frame_id", "status", "service"),
        *("latitude", "longitude", "altitude", *(f"position_covariance{at}" for at in range(9)), "covariance_type"),
    ],
}
# Names that identify a tool. Each writes integers in units that its header does not state.
_TOOLS = {
    "u-blox": {"itow", "hmsl", "numsv"},
    "ArduPilot": {"gwk", "gms"},
    "PX4": {"altellipsoid", "satellitesvisible", "satellitesused"},
}


class GnssColumns(NamedTuple):
    """The values of a GNSS table, and the columns that they came from."""

    table: Table  # with a header
    positions: Array  # (N, 3) latitude and longitude in degrees, altitude in metres; NaN if not known
    sigmas: Array  # (N, 3) metres east, north and up; NaN if not known
    has_fix: Array  # (N,) False where the status says that there is none
    taken: dict[str, list[Column]]  # by what they give


def read_gnss(table: Table, notes: Notes) -> GnssColumns:
    is_foreign = table.width == max(_LAYOUTS) and not table.rows[0][1].isdecimal()
    table = columns.with_header(table, {} if is_foreign else _LAYOUTS)
    names = set(columns.plain_names(table))
    tool = next((tool for tool, marks in _TOOLS.items() if marks & names), "")
    degrees, position = read_coordinates(table, notes)
    altitudes = np.full(len(degrees), np.nan)
    if altitude := columns.find(table, _ALTITUDE):
        if not altitude.unit:
            altitude = altitude.assuming(_altitude_unit(table, altitude, position[0], tool, notes))
        altitudes = altitude.values(table)
    is_raw = (altitude is not None and altitude.unit == MILLIMETRES) or position[0].unit == DEGREES_E7
    sigmas, sigma_columns = _read_sigmas(table, notes, is_raw=is_raw)
    has_fix, is_2d, statuses = _read_status(table, tool)
    altitudes[is_2d] = np.nan
    taken = {
        "position": position,
        "altitude": [altitude] if altitude else [],
        "sigma": sigma_columns,
        "status": statuses,
    }
    return GnssColumns(table, np.column_stack([degrees, altitudes]), sigmas, has_fix, taken)


def _are_integers(table: Table, column: Column) -> bool:
    return all(re.fullmatch(r"-?\d*", cell) for cell in table.cells(column.at))


def _usual(values: Array) -> float:
    """Returns the median magnitude of the (N,) values that are finite and not zero."""
    known = np.abs(values[np.isfinite(values) & (values != 0)])
    return float(np.median(known)) if len(known) else 0.0


def _altitude_unit(table: Table, altitude: Column, latitude: Column, tool: str, notes: Notes) -> Unit:
    """Infers the unit of an altitude whose heading states none."""
    usual = _usual(altitude.values(table))
    is_scaled = latitude.unit == DEGREES_E7
    advice = f"state the unit, as in `{altitude.heading} (mm)`"
    if _are_integers(table, altitude) and (is_scaled or tool == "u-blox"):
        if tool == "ArduPilot":
            return CENTIMETRES
        if usual > GNSS_TABLE.max_altitude or (tool and is_scaled):
            return MILLIMETRES
        notes.warn(f"{altitude} in {table.path.name} is taken as metres, but could be millimetres; {advice}")
    if usual > GNSS_TABLE.max_altitude:
        raise InputError(f"{table.path}: {altitude} is about {usual:.0f}, too high for metres; {advice}")
    return METRES


def _read_sigmas(table: Table, notes: Notes, *, is_raw: bool) -> tuple[Array, list[Column]]:
    """Returns the (N, 3) sigmas in metres east, north and up, and the columns that they came from.

    In a receiver's raw table, whole numbers under hAcc and vAcc are millimetres.
    """
    taken = []

    def read(quantity: Quantity) -> Array | None:
        try:
            column = columns.find(table, quantity)
        except InputError as error:  # the positions are of use without it
            notes.warn(f"{error}. It is not used")
            return None
        if not column:
            return None
        if is_raw and not column.unit and _are_integers(table, column):
            name = columns.plain_names(table)[column.at]
            if name in ("eph", "epv") and _usual(column.values(table)) > GNSS_TABLE.min_scaled_dop:
                return None
            column = column.assuming(MILLIMETRES if name in ("hacc", "vacc") else METRES)
        taken.append(column.assuming(METRES if quantity.units else Unit("m2", 1.0, "")))
        return column.values(table) if quantity.units else np.sqrt(np.abs(column.values(table)))

    def first(*options: Array | None) -> Array:
        return next((each for each in options if each is not None), np.full(len(table.rows), np.nan))

    def read_axis(sigma: Quantity, variance: Quantity) -> Array | None:
        found = read(sigma)
        return found if found is not None else read(variance)

    east, north, up = map(read_axis, _SIGMAS, _VARIANCES)
    both = read(_HORIZONTAL) if east is None or north is None else None
    east, north = first(east, both, north), first(north, both, east)
    return np.column_stack([east, north, first(up, GNSS_TABLE.vertical_sigma_ratio * np.fmax(east, north))]), taken


def _read_status(table: Table, tool: str) -> tuple[Array, Array, list[Column]]:
    """Returns (N,) masks of the rows with a fix and with only a 2D fix, and the columns that say so."""
    has_fix, is_2d = np.ones(len(table.rows), bool), np.zeros(len(table.rows), bool)
    found = columns.matches(table, _STATUS)
    names = columns.plain_names(table)
    for column in found:
        name, cells = names[column.at], table.cells(column.at)
        codes = np.array(table.column(column.at, _code, "a status"))
        has_fix &= ~np.array([bool(_NO_FIX.fullmatch(cell)) for cell in cells]) & ~(codes < 0)
        is_2d |= np.array([bool(re.fullmatch(r"(fix.?)?2d(.?fix)?", cell.lower())) for cell in cells])
        # A fix type counts dimensions. NMEA's quality has 1 for a fix and never 3, and ROS's status has 0 for one.
        is_named_type = name.endswith(("fixtype", "fixmode", "gpsfix")) or (tool == "ArduPilot" and name == "status")
        if (tool and is_named_type) or ((is_named_type or name in ("fix", "mode")) and (codes == 3).any()):
            has_fix &= ~((codes < 2) | ((codes == 5) & (tool == "u-blox")))  # u-blox's 5 is time only
            is_2d |= codes == 2
        elif not name.endswith(("status", "mode")) or (codes == 3).any():
            has_fix &= codes != 0
    return has_fix, is_2d, found


def _code(cell: str) -> float:
    """Parses a status code, or gives NaN for a word. A misspelt number is refused, as it may mean no fix."""
    return np.nan if re.search(r"[^\W\d]|\*", cell) else parse_number(cell)
