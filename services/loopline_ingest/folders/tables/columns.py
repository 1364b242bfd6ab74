"""Finds a quantity's column by its whole name, and reads the unit from the heading."""

import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from loopline_shared.arrays import Array
from loopline_shared.errors import InputError
from loopline_shared.text.tables import Table, is_missing


class Unit(NamedTuple):
    """A unit that a heading may state."""

    symbol: str
    scale: float  # multiplies a value into the quantity's base unit
    spellings: str  # a pattern, in lower case and without punctuation


class Quantity(NamedTuple):
    """A quantity to look for in a table, with the names and units that its column may have."""

    what: str
    names: Sequence[str]  # patterns for a whole name, in lower case and without punctuation; the earlier is preferred
    units: Sequence[Unit] = ()
    phrase: str = ""  # failing those, a pattern for whole words within a longer name


class Column(NamedTuple):
    """A column that was matched to a quantity."""

    at: int  # index in the table
    heading: str
    unit: Unit | None  # None if the heading states none
    rank: int = 0  # of the name that matched

    def __str__(self) -> str:
        return f"`{self.heading}`" + (f" in {self.unit.symbol}" if self.unit else "")

    def values(self, table: Table) -> Array:
        """Returns the column's (N,) values in the quantity's base unit."""
        return table.numbers(self.at)[:, 0] * (self.unit.scale if self.unit else 1.0)

    def assuming(self, unit: Unit) -> "Column":
        """Returns the column with `unit`, unless it already has one."""
        return self._replace(unit=self.unit or unit)


METRES = Unit("m", 1.0, "m|meters?|metres?|masl")
CENTIMETRES = Unit("cm", 0.01, "cm|centimet(er|re)s?")
MILLIMETRES = Unit("mm", 0.001, "mm|millimet(er|re)s?")
LENGTHS = (
    METRES,
    CENTIMETRES,
    MILLIMETRES,
    Unit("ft", 0.3048, "ft|feet|foot"),
    Unit("dm", 0.1, "dm"),
    Unit("yd", 0.9144, "yd|yards?"),
    Unit("km", 1000.0, "km"),
)

_SOURCE = "(?:field|gps|gnss|rtk|ins|imu|location|position|pos)?"
# Words in brackets that say something other than the unit.
_REMARK = re.compile(
    r"\b(in|above|over|mean|sea|level|a?msl|asl|hae|wgs ?84|egm ?\d+|ellipsoid(al)?|decimal|utc|gmt|gpst?|unix|posix"
    r"|epoch|since|from|boot|start|1970|iso ?(8601)?|txt|float|double|u?int\d*|body|sensor|local|optional)\b"
)
# Words that make a name mean another quantity: lat_std is no latitude, and FreeAcc_X has gravity removed.
_OTHER_QUANTITY = re.compile(
    r"\b(std\w*|sd|sig|sigma|dev|err|error|var|variance|cov|covariance|accuracy|unc|uncertainty|rms|noise|bias|offset"
    r"|delta|diff|rel|relative|agl|baro\w*|pressure|geoid\w*|sep|home|base|ref|origin|target|setpoint|free|user|dir"
    r"|direction|hem\w*|ind|indicator|units?|valid|flag|status|type|speed|min|max|zone|dt|integral|clipping|age|antenna)\b"
)


def words(text: str) -> list[str]:
    """Splits text into lower-case words, at punctuation and at the capitals of camel case."""
    text = unicodedata.normalize("NFKD", text.replace("º", "°")).replace("°", " deg ").replace("\u03bc", "u")
    text = "".join(letter for letter in text if not unicodedata.combining(letter))
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).lower())


def plain_names(table: Table) -> list[str]:
    """Returns the headings without path, punctuation or a unit in brackets."""
    return ["".join(words(_name_and_bracket(heading)[0].rpartition(".")[2])) for heading in table.headings]


def matches(table: Table, quantity: Quantity) -> list[Column]:
    """Returns every non-empty column that could be the quantity, the best name first."""
    found = (_match(at, heading, quantity) for at, heading in enumerate(table.headings))
    filled = (column for column in found if column and not all(is_missing(row[column.at]) for row in table.rows))
    return sorted(filled, key=lambda column: column.rank)


def find(table: Table, quantity: Quantity) -> Column | None:
    """Returns the quantity's column, or None. Equally good names are refused, unless their columns are copies."""
    if not (found := matches(table, quantity)):
        return None
    best = [column for column in found if column.rank == found[0].rank]
    if any(table.cells(column.at) != table.cells(best[0].at) for column in best[1:]):
        raise ambiguous(table, best, quantity.what)
    return with_stated_unit(table, best[0], quantity)


def require(table: Table, quantity: Quantity, example: str, *, may_be_empty: bool = False) -> Column:
    """Returns the quantity's column, or raises InputError that shows the `example` header."""
    if column := find(table, quantity):
        return column
    named = (_match(at, heading, quantity) for at, heading in enumerate(table.headings))
    if empty := next(filter(None, named), None):
        if may_be_empty:
            return empty
        raise InputError(f"{table.path}: `{empty.heading}` is empty in every row")
    raise missing(table, quantity.what, example)


def with_stated_unit(table: Table, column: Column, quantity: Quantity) -> Column:
    """Adds the unit in the heading's brackets, or in a column of units after it. One that is not known is refused."""
    bracket = _name_and_bracket(column.heading)[1]
    if not bracket and (beside := _unit_column(table, column)) is not None:
        bracket = " ".join(sorted({cell for cell in table.cells(beside) if cell}))
    stated = "".join(_REMARK.sub("", " ".join(words(bracket))).split())
    if not (stated and quantity.units):
        return column
    if unit := _unit(stated, quantity):
        return column._replace(unit=unit)
    known = ", ".join(unit.symbol for unit in quantity.units)
    raise InputError(f"{table.path}: the unit of `{column.heading}` is not known; {quantity.what} may be in: {known}")


def ambiguous(table: Table, columns: Sequence[Column], what: str) -> InputError:
    named = " and ".join(f"`{column.heading}` (column {column.at + 1})" for column in columns)
    return InputError(f"{table.path} is ambiguous: {named} could each be {what}; rename or remove all but one")


def missing(table: Table, what: str, example: str) -> InputError:
    present = ", ".join(table.headings) or "none"
    return InputError(f"{table.path} has no column for {what}, and needs a header like `{example}`; it has: {present}")


def with_header(table: Table, layouts: Mapping[int, Sequence[str]]) -> Table:
    """Gives a table without a header the one that `layouts` lists for its number of columns."""
    if len(table.headings) > table.width:
        raise InputError(
            f"{table.path} has {len(table.headings)} names for {table.width} columns: {', '.join(table.headings)}; "
            "write each name as one word"
        )
    return table if table.headings else table._replace(headings=list(layouts.get(table.width, ())))


def _unit_column(table: Table, column: Column) -> int | None:
    at = column.at + 1
    return at if at < table.width and plain_names(table)[at].endswith(("unit", "units")) else None


def _name_and_bracket(heading: str) -> tuple[str, str]:
    heading = re.sub(r"\[([0-8xyzXYZ])\]|\(([xyzXYZ])\)", r"_\1\2", heading)  # an index, and no unit
    name, *bracket = re.split(r"[\[({]", heading, maxsplit=1)
    is_topic_path = name.count("/") > 1 or "fix/" in name or "imu/" in name
    if is_topic_path:
        name = name.replace("/", ".")
    return name, "".join(bracket)


def _unit(text: str, quantity: Quantity) -> Unit | None:
    return next((unit for unit in quantity.units if re.fullmatch(unit.spellings, text)), None)


def _spellings(name: str) -> Iterator[str]:
    """Yields the name with less and less of its path, as in field.header.stamp."""
    parts = name.split(".")
    for start in range(len(parts)):
        if _OTHER_QUANTITY.search(" ".join(words(" ".join(parts[:start])))):
            return
        each = words(" ".join(parts[start:]))
        yield "".join(each)
        if len(each) > 2 and each[-1] in ("x", "y", "z", "0", "1", "2"):  # the unit before the axis: gyro_rad[0]
            yield "".join([each[0], each[-1], *each[1:-1]])


def _match(at: int, heading: str, quantity: Quantity) -> Column | None:
    name = _name_and_bracket(heading)[0]
    units = "|".join(unit.spellings for unit in quantity.units)
    spellings = list(_spellings(name))
    for rank, pattern in enumerate(quantity.names):
        for spelling in spellings:
            if found := re.fullmatch(f"{_SOURCE}(?:{pattern})(?:in)?(?P<unit>|{units})", spelling):
                return Column(at, heading, _unit(found["unit"], quantity), rank)
    each = words(name)
    text = " ".join(each)
    if not (quantity.phrase and re.search(rf"\b(?:{quantity.phrase})\b", text)) or _OTHER_QUANTITY.search(text):
        return None
    runs = ("".join(each[start:end]) for start in range(1, len(each)) for end in range(len(each), start, -1))
    return Column(at, heading, next(filter(None, (_unit(run, quantity) for run in runs)), None), len(quantity.names))
