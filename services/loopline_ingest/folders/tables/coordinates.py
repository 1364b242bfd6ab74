"""Reads latitudes and longitudes as degrees, from any usual notation."""

import math
import re
from functools import partial
from typing import NamedTuple

import numpy as np

from loopline_ingest.folders.tables import columns
from loopline_ingest.folders.tables.columns import Column, Quantity, Unit
from loopline_ingest.folders.tables.thresholds import GNSS_TABLE
from loopline_ingest.recording import Notes
from loopline_shared.arrays import Array
from loopline_shared.errors import InputError
from loopline_shared.text.tables import Table, is_missing, parse_number

_EXAMPLE = "time, latitude, longitude, altitude"
_LIMITS = np.array([90.0, 360.0])  # degrees of latitude and longitude
_NMEA_LIMITS = np.array([9000.0, 18000.0])  # ddmm and dddmm
_RADIAN_LIMITS = np.array([math.pi / 2, math.pi])  # as degrees, all of this is open sea

_DEGREES = Unit("degrees", 1.0, "(d|dd|degs?|degrees?)(n|e|north|east)?|n|e|north|east")
_RADIANS = Unit("radians", math.degrees(1), "rad|rads|radians?")
_NMEA = Unit("ddmm.mmm", 1.0, "d?ddmm+|nmea|dm|ddm")
DEGREES_E7 = Unit("1e-7 degrees", 1e-7, "(deg(rees?)?)?x?(1?e0?7|107)(deg(rees?)?)?")
_UNITS = (
    _DEGREES,
    _RADIANS,
    _NMEA,
    DEGREES_E7,
    Unit("1e-6 degrees", 1e-6, "(deg)?1?e0?6(deg)?|udeg|microdeg(rees?)?"),
    Unit("semicircles", 180 / 2**31, "semicircles?"),
    Unit("degrees south or west", -1.0, "(deg|degrees?)?(south|west|w)"),
    Unit("degrees, minutes and seconds", 1.0, "dms"),
)
_LATITUDE = Quantity("the latitude", ("lat|latitude|latitud",), _UNITS, "(lat|latitude)(?! acc| vel)")
_LONGITUDE = Quantity(
    "the longitude", ("lon|long|lng|longitude|longitud",), _UNITS, "(lon|long|lng|longitude)(?! acc| vel)"
)
_SIDES = {"n": 1, "north": 1, "s": -1, "south": -1}, {"e": 1, "east": 1, "w": -1, "west": -1}
_PART = r"(\d+(?:[.,]\d*)?)"
_SEXAGESIMAL = re.compile(
    rf"(-?){_PART}(?:[°ºd: ] *(?:{_PART}(?:['\u2032\u2019m: ] *(?:{_PART}[\"\u2033\u201d']*)?)?)?)?"
)


class Coordinates(NamedTuple):
    """The latitudes and longitudes of a table, and the columns that they came from."""

    degrees: Array  # (N, 2) latitude and longitude; NaN where a cell is empty
    taken: list[Column]  # those two, then any hemisphere columns


def read_coordinates(table: Table, notes: Notes) -> Coordinates:
    # Without its punctuation, a heading's °S would read as a plural.
    table = table._replace(headings=[re.sub(r"(?<=[°_ (\[])S(?=\W*$)", "south", each) for each in table.headings])
    pair = [columns.require(table, each, _EXAMPLE, may_be_empty=True) for each in (_LATITUDE, _LONGITUDE)]
    _refuse_split_angles(table, pair)
    values, sides, letters = _read_angles(table, pair)
    unit = pair[0].unit or pair[1].unit or _infer_unit(table, pair, values, bool(sides.any()), notes)
    pair = [column.assuming(_DEGREES if unit.scale < 0 else unit) for column in pair]
    for axis, column in enumerate(pair):
        values[:, axis] = _in_degrees(table, column, values[:, axis])
        what = ("latitude", "longitude")[axis]
        _refuse(
            table, column, np.abs(values[:, axis]) > _LIMITS[axis], f"is not a {what} in {(column.unit or unit).symbol}"
        )
    return Coordinates(np.where(sides, sides * np.abs(values), values), pair + letters)


def _read_angles(table: Table, pair: list[Column]) -> tuple[Array, Array, list[Column]]:
    """Returns the (N, 2) angles as written, their (N, 2) hemisphere signs or 0, and any hemisphere columns."""
    values, sides = np.zeros((2, len(table.rows), 2))
    letters = []
    for axis, column in enumerate(pair):
        angles = table.column(column.at, partial(_parse_angle, axis=axis), "an angle")
        values[:, axis], sides[:, axis] = np.array(angles).T
        if hemisphere := _hemisphere_column(table, column, axis):
            letters.append(hemisphere)
            stated = np.array([_SIDES[axis].get(cell.lower(), 0) for cell in table.cells(hemisphere.at)])
            _refuse(table, column, stated * sides[:, axis] < 0, f"contradicts {hemisphere}")
            sides[:, axis] = np.where(stated, stated, sides[:, axis])
            values[(sides[:, axis] == 0) & (stated < 0).any(), axis] = np.nan  # it would land in the other hemisphere
        _refuse(table, column, (values[:, axis] < 0) & (sides[:, axis] > 0), "is negative, against its hemisphere")
    return values, sides, letters


def _refuse_split_angles(table: Table, pair: list[Column]) -> None:
    """Refuses minutes in a column of their own, and both hemispheres in one cell, which would be misread."""
    for at, name in enumerate(columns.plain_names(table)):
        has_minutes = re.search("min(ute)?s?$", name) and any(
            column.at == at - 1 and not np.any([cell.strip("-0123456789") for cell in table.cells(column.at)])
            for column in pair
        )
        if has_minutes or (all(cell in ("SW", "SE", "NW") for cell in table.cells(at)) and re.search("hem|quad", name)):
            raise InputError(
                f"{table.path}: `{table.headings[at]}` holds a part of {pair[0]} or {pair[1]}; "
                "write signed decimal degrees"
            )


def _parse_angle(cell: str, axis: int) -> tuple[float, int]:
    """Returns the number as written, or the degrees of 47°22'12", and the sign of its hemisphere letter or 0."""
    try:
        value = parse_number(cell)
        return (value if math.isfinite(value) else math.nan), 0
    except ValueError:
        letter = next((each for each in (cell[-1].lower(), cell[0].lower()) if each in _SIDES[axis]), "")
    if not (found := _SEXAGESIMAL.fullmatch(cell.replace("\u2212", "-").strip(f" {letter}{letter.upper()}"))):
        raise ValueError(cell)
    degrees, minutes, seconds = (parse_number(part or "0") for part in found.groups()[1:])
    if max(minutes, seconds) > 60:
        raise ValueError(cell)
    return (degrees + minutes / 60 + seconds / 3600) * (-1 if found[1] else 1), _SIDES[axis].get(letter, 0)


def _hemisphere_column(table: Table, angle: Column, axis: int) -> Column | None:
    """Finds the angle's hemisphere column by its letters, since `ns` also names the number of satellites."""
    found = []
    for at, name in enumerate(columns.plain_names(table)):
        letters = {cell.lower() for cell in table.cells(at) if not is_missing(cell)}
        if not letters & _SIDES[axis].keys() or re.search("mode|status|fix", name):
            continue
        column = Column(at, table.headings[at], None)
        found.append(column)
        strays = [not (is_missing(cell) or cell.lower() in (*_SIDES[axis], "0")) for cell in table.cells(at)]
        _refuse(table, column, np.array(strays), "is not a hemisphere")
    found = [column for column in found if column.at == angle.at + 1] or found
    if len(found) > 1:
        raise columns.ambiguous(table, found, f"the hemisphere of `{angle.heading}`")
    return found[0] if found else None


def _infer_unit(table: Table, pair: list[Column], values: Array, has_letters: bool, notes: Notes) -> Unit:
    """Infers the unit from the size of the (N, 2) latitudes and longitudes as written."""
    is_fix = np.isfinite(values).all(axis=1) & values.any(axis=1)
    if not is_fix.any():
        return _DEGREES
    sizes = np.abs(values[is_fix])
    named = f"{pair[0]} and {pair[1]} in {table.path.name}"
    usual = np.median(sizes, axis=0)
    advice = "state the unit, as in `latitude ({})`"
    is_padded = bool(re.match(r"0\d{3}\.", table.rows[int(is_fix.argmax())][pair[0].at]))
    if (usual > _NMEA_LIMITS).any() and not (sizes % 1).any():
        if (usual <= [90e6, 180e6]).all():
            notes.warn(f"{named} are taken as 1e-7 degrees, but could be 1e-6; {advice.format('degE7')}")
        return DEGREES_E7
    if ((usual > _LIMITS).any() or is_padded) and (sizes <= _NMEA_LIMITS).all() and (sizes % 100 < 60).all():
        if has_letters or is_padded:
            return _NMEA
        if (usual > _LIMITS).all():  # else more likely two swapped columns, which are refused
            notes.warn(f"{named} are too large for degrees, and taken as NMEA's ddmm.mmm; {advice.format('ddmm.mmm')}")
            return _NMEA
    could_be_radians = (sizes <= _RADIAN_LIMITS).all() and (sizes != sizes.round(GNSS_TABLE.radian_decimals)).any()
    if could_be_radians and usual.max() > GNSS_TABLE.null_island and not has_letters:
        notes.warn(f"{named} are taken as radians, since as degrees they lie in the open sea; {advice.format('deg')}")
        return _RADIANS
    return _DEGREES


def _in_degrees(table: Table, column: Column, values: Array) -> Array:
    """Converts (N,) angles from the column's unit to degrees."""
    if column.unit != _NMEA:
        return values * (column.unit or _DEGREES).scale
    degrees, minutes = np.divmod(np.abs(values), 100)
    _refuse(table, column, minutes >= 60, "is not ddmm.mmm")
    return np.sign(values) * (degrees + minutes / 60)


def _refuse(table: Table, column: Column, is_wrong: Array, words: str) -> None:
    """Raises InputError for the first row that the (N,) mask `is_wrong` marks."""
    if is_wrong.any():
        row = int(is_wrong.argmax())
        cell = table.rows[row][column.at]
        raise InputError(f"{table.path}, line {table.lines[row]}: {cell[:40]} in `{column.heading}` {words}")
