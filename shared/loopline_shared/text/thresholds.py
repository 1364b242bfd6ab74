"""The thresholds for recognising a table's layout."""

from dataclasses import dataclass


@dataclass(frozen=True)
class TableLayoutThresholds:
    """Decides which lines show a table's delimiter, and which are data."""

    sampled_lines: int = 20  # lines from the middle of the file: the one with the most digits is the typical row
    fewest_numbers: int = 3  # cells: a row that is mostly text needs so many numbers, or it is a title or a header


TABLE_LAYOUT = TableLayoutThresholds()
