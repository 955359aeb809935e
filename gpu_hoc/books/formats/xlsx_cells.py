"""A worksheet's cells as a person sees them: with their formats, their merges and their formulas."""

import functools
import re
from collections.abc import Collection, Iterable, Iterator
from itertools import repeat
from typing import Any

from ..cells.units import PLAIN, Unit, read_unit
from ..notes import Notes
from .sheet import Percent, Uncalculated
from .xlsx_parts import Merge

Row = tuple[int, list[Any]]
# In a number format: text in quotes, an escaped character, padding, a fill, a colour or a locale, and anything else.
_FORMAT_TOKEN = re.compile(r'"([^"]*)"|\\(.)|[_*].|\[\$([^\]-]*)[^\]]*\]|\[[^\]]*\]|(.)')


def shown_rows(sheet: Any, lives: Collection[int] = ()) -> Iterator[tuple[int, list[Any], Any]]:
    """Each row's number, values and openpyxl cells. The columns at `lives` may be formatted as tenors."""
    # Some programs record a wrong extent, which would hide rows.
    sheet.reset_dimensions()
    for number, row in enumerate(sheet.iter_rows(), 1):
        yield number, [_shown(cell, column in lives) for column, cell in enumerate(row)], row


def with_formulas(
    rows: Iterable[tuple[int, list[Any], Any]], formulas: Any, stale: bool, read: Collection[int], notes: Notes
) -> Iterator[Row]:
    """A formula with no value must not pass for an empty cell, nor a writer's stand-in of 0 for its value.

    `stale` says that the workbook awaits calculation, and `read` has the columns that prices depend on.
    """
    if formulas is not None:
        formulas.reset_dimensions()
    sources = repeat(()) if formulas is None else formulas.iter_rows()
    for (number, values, cells), source in zip(rows, sources, strict=False):
        for column, formula in enumerate(source):
            if formula.data_type != "f":
                continue
            stored, text = cells[column].value, str(getattr(formula.value, "text", formula.value))
            if (stored is None and cells[column].data_type != "str") or (stale and column in read and not stored):
                values[column] = Uncalculated(text)
            elif stale and column in read:
                notes.doubt(
                    f"the workbook awaits calculation, so the stored value of cell {formula.coordinate} ({text[:40]}) "
                    "and of other formulas may be out of date: open it, recalculate it and save it",
                    topic="stale formulas",
                )
        yield number, values


def with_merges(rows: Iterable[Row], merges: Iterable[Merge]) -> Iterator[Row]:
    """A merged cell's value holds in each of its rows. A number holds in each of its columns too; a banner does not."""
    waiting = iter(merges)
    upcoming = next(waiting, None)
    active: list[tuple[Merge, Any]] = []
    for number, values in rows:
        while upcoming and upcoming.top <= number:
            active.append((upcoming, values[upcoming.left] if upcoming.left < len(values) else ""))
            upcoming = next(waiting, None)
        active = [(merge, value) for merge, value in active if merge.bottom >= number]
        # An empty row stays empty.
        for merge, value in active if any(value != "" for value in values) else ():
            is_number = isinstance(value, int | float | Uncalculated) or re.fullmatch(r"[\W\d]*\d\W*", str(value))
            end = (merge.right if is_number else merge.left) + 1
            values += [""] * (end - len(values))
            values[merge.left : end] = [value] * (end - merge.left)
        yield number, values


def _shown(cell: Any, is_life: bool) -> Any:
    value = cell.value
    if value is None:
        return ""
    if type(value) not in (int, float) or not cell.has_style:
        return value
    scales, unit = _read_format(cell.number_format, value < 0)
    if scales:
        return Percent(value)
    if unit.measure == "fraction" or (unit.measure == "time" and is_life):
        return f"{value}{unit.name}"
    if re.fullmatch("00+", cell.number_format) and isinstance(value, int):
        return str(value).zfill(len(cell.number_format))
    return value


@functools.cache
def _read_format(code: str, negative: bool) -> tuple[bool, Unit]:
    """Whether the format shows 0.25 as 25%, and the unit that it only draws beside the number."""
    sections = [["", ""]]  # each one's own characters and its literal text
    for quoted, escaped, currency, own in _FORMAT_TOKEN.findall(code):
        if own == ";":
            sections.append(["", ""])
        else:
            sections[-1][0] += own
            sections[-1][1] += quoted + escaped + currency
    own, literal = sections[min(negative, len(sections) - 1)]
    return "%" in own, read_unit(literal) or PLAIN
