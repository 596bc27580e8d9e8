"""Which rows of a text table are a title, a header, data and a legend."""

import re
import statistics
from typing import NamedTuple, Self

from wpcn_jax.io.formats.cells import (
    CELL_UNIT,
    is_measurement,
    is_number,
    is_unit,
    is_word,
    quantity_in,
)
from wpcn_jax.io.formats.dialect import Cells, cells_of, sample
from wpcn_jax.io.formats.options import Options

_QUALIFIER = re.compile(r"^(?:[a-z]+\.? |[<>~\u2248] ?)")
"""As in "about 0.1"."""
_NAME_AND_UNIT = re.compile(rf"(?:[^\W\d].*[ _(\[]|[(\[])?(?:{CELL_UNIT})[)\]]?")


class Grid(NamedTuple):
    """A table's rows, and what most of them look like.

    Attributes:
        numeric: The columns that hold numbers.
        is_integer: Whether those are whole, below the first row.
        is_small: Whether they are as small as gains are, which no number in a header is.
    """

    rows: list[str]
    lines: list[int]
    separator: str
    width: int
    numeric: list[int]
    is_integer: bool
    is_small: bool

    @classmethod
    def of(cls, rows: list[str], lines: list[int], separator: str) -> Self:
        some = [cells_of(row, separator) for row in sample(rows)]
        if not (some := [cells for cells in some if any(map(is_number, cells))]):
            raise ValueError("it holds no numbers. Give it some, or have its formulas calculated.")
        # Titles hold words, so rows with fewer of them have the say. A tie goes to the wider rows.
        fewest = min(map(_words, some))
        plain = [cells for cells in some if _words(cells) == fewest]
        widths = [*map(len, plain if 3 * len(plain) >= len(some) else some)]
        only_narrow = widths == sorted(widths, reverse=True) and widths.count(widths[0]) > 1
        width = widths[0] if only_narrow else max(statistics.multimode(widths))
        full = [cells for cells in some if len(cells) == width]
        numeric = [j for j in range(width) if 2 * sum(is_number(c[j]) for c in full) >= len(full)]
        cells = [c[j] for c in full[1:] for j in numeric if is_number(c[j])]
        is_small = {not u and abs(v or 0) < 0.01 for v, u in map(quantity_in, cells)} == {True}
        is_integer = all(cell.lstrip("+-").isdigit() for cell in cells)
        return cls(rows, lines, separator, width, numeric, is_integer, is_small)

    def head(self, options: Options) -> tuple[int, Cells, Cells]:
        """The first row of data, and any names and units above it."""
        start = next(filter(self._is_clean, range(len(self.rows))), 0)
        while start and self._is_damaged(start - 1):
            start -= 1
        *above, first = map(self._cells, range(start + 1))
        units = above.pop() if self._ends_in_units(above) else []
        # Of several rows of headings, the names are the last of the fullest.
        headers = [cells for cells in reversed(above) if len(cells) == self.width]
        names = max(headers, key=lambda cells: sum(map(bool, cells[1:])), default=[])
        if not names and above and self._names_empty_columns(above[-1]):
            names = above[-1]
        elif self.is_small and first[:2] == ["0", "1"]:  # Those were a title above pandas' header.
            names = []
        is_header = options.header
        if is_header is None and not names:
            is_header = self._is_numbered_header(start, options)
        if is_header and (not names or _words(self._expected(first))):
            return start + 1, first + [""] * (self.width - len(first)), units
        return start, names, units

    def end(self) -> int:
        """The row after the data. Words may follow them after a blank line, or in fewer cells."""
        end = found = len(self.rows)
        while end > 1 and re.search(r"[^\W\d]{4}", " ".join(filter(is_word, self._cells(end - 1)))):
            if self._is_clean(end := end - 1) or self._is_damaged(end):
                break
            is_footer = found == end + 1 and len(self._cells(end)) < self.width
            is_apart = self.lines[end] > self.lines[end - 1] + 1 and " " in "".join(self.rows[end:])
            found = end if is_footer or is_apart else found
        return found

    def _cells(self, row: int) -> Cells:
        return cells_of(self.rows[row], self.separator) if row >= 0 else []

    def _expected(self, cells: Cells) -> Cells:
        """The cells of a row that would be numbers if it were data."""
        return [cell for j, cell in enumerate(cells) if j in self.numeric or j >= self.width]

    def _is_clean(self, row: int) -> bool:
        """Whether a row has numbers or gaps in all their places. Dashes may be a row of units."""
        expected = [*filter(None, self._expected(self._cells(row)))]
        return not _words(expected) and not all(map(is_unit, expected))

    def _is_damaged(self, row: int) -> bool:
        """Whether a row beside the data is data too, and so must be refused and not skipped."""
        cells, above = self._cells(row), self._cells(row - 1)
        if not cells or (_NAME_AND_UNIT.fullmatch(cells[0]) and not self.is_small):
            return not cells  # A missing value is, and Pin (dBm),900,2400 is not.
        is_full, is_headed = len(cells) == self.width, len(above) == self.width == _words(above)
        expected = [_QUALIFIER.sub("", c) if is_headed else c for c in self._expected(cells)]
        # Between spaces, a title falls apart into words and numbers.
        is_apart = self.separator == " " and re.search(r"[^\W\d]{2}", "".join(cells))
        is_whole = is_full and not is_apart
        counts_any = self.is_integer or (is_whole and is_headed and not self.is_small)
        numbers = [is_number(c) * counts_any for c in self._expected(cells)]
        measured = sum(map(max, numbers, map(is_measurement, expected)))
        # Under the header, a time stamp alone is a row that lacks its reading.
        measured += is_headed and bool(re.match(r"\d+[-/.]\d+[-/.]\d|\d\d?:\d\d", cells[0]))
        return measured > 0 if is_whole else 2 * measured > len(expected) - is_full

    def _ends_in_units(self, rows: list[Cells]) -> bool:
        """Whether the last row above the data holds units: under names, or else in brackets."""
        cells = [*filter(None, self._expected(rows[-1]))] if rows else []
        is_under_names = len(rows) > 1 and len(rows[-2]) == self.width
        return bool(cells) and all(is_unit(c) if is_under_names else c[0] in "[(" for c in cells)

    def _names_empty_columns(self, cells: Cells) -> bool:
        """Whether a header names last columns that are empty. They must be refused, not dropped."""
        has_phrase = any(re.match(r"[^(\[]* [^(\[]", cell) for cell in cells)
        is_title = self.separator == " " or (has_phrase and not all(" " in cell for cell in cells))
        return len(cells) > self.width and not is_title

    def _is_numbered_header(self, row: int, options: Options) -> bool:
        """Whether a first row such as pandas' `,0,1,2`, or `10dB,20dB`, names the columns."""
        cells = self._cells(row)
        if not (labels := [*filter(is_number, cells)]) or len(cells) != self.width:
            return False
        if labels not in ([str(n + j) for j in range(len(labels))] for n in (0, 1)):
            return self.is_small and all(re.search(f"({CELL_UNIT})$", label) for label in labels)
        if not is_number(cells[0]) and (0 in self.numeric or not cells[0] or not self.is_integer):
            return True
        if labels[0] == "1" and (self.is_integer or len(labels) == 1):
            return False
        # Two columns may be a curve, whose first point may well be (0, 1).
        has_points = all("." in cell for cell in self._cells(len(self.rows) - 1))
        is_unlike = labels[0] == "0" and (len(labels) > 2 or has_points)
        if len(labels) > 1 and not self.is_integer and (is_unlike or self.is_small):
            return True
        fault = f"line {self.lines[row]} ({' '.join(cells[:4])}) may be column numbers, or data"
        return options.answer("header", fault, "true", "false")


def _words(cells: Cells) -> int:
    return sum(map(is_word, cells))
