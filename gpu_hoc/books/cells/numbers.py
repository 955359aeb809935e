"""Numbers as people write them."""

import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np

from ...support.checks import Array
from ..formats import plain
from ..formats.sheet import Percent, Typed, Uncalculated, is_blank

_NOT_AVAILABLE = {"na", "n/a", "#n/a", "nan", "null", "none", "-", "--", "<na>", "nat", "\\n"}
_DECORATION = re.compile(r"^=(?=\")|[\"$€£¥\u200b-\u200f\ufeff]")
_NUMBER = re.compile(r"([0-9.,' ]*[0-9][.,]?)(?:e([-+]?[0-9]{1,4}))?")
_GROUPED = re.compile(r"[1-9][0-9]{0,2}(?:([.,' ])[0-9]{3})(?:\1[0-9]{3})*|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}")
_EITHER_WAY = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3}")
_FRACTION_SIGN = re.compile(r"(%|bps?)(?=[ )-]*$)")


class CellError(ValueError):
    """What is wrong with a cell, and the remedy."""


class NotAvailableError(CellError):
    """A cell such as N/A, which is as good as empty where the row does not need it."""


@dataclass(frozen=True)
class Marks:
    """How a column writes decimals."""

    decimal: str | None  # the mark that the user named, or that the book's plain cases show
    points_by_default: bool = True
    disputed: bool = False  # the column shows the other mark, so 1.234 could be meant either way

    @property
    def plain(self) -> bool:
        """Whether float() reads a cell as the book means it."""
        return not self.disputed and (self.decimal == "." or (self.decimal is None and self.points_by_default))


def clean(cell: Any) -> str:
    """A cell's text without the case, wide forms and invisible characters that carry no meaning."""
    if isinstance(cell, Uncalculated):
        raise CellError("the formula was never calculated; open the workbook, recalculate it and save it")
    text = "" if is_blank(cell) else unicodedata.normalize("NFKC", str(cell))
    text = _DECORATION.sub("", text.strip()).strip().removeprefix("'").casefold()
    if text in _NOT_AVAILABLE:
        raise NotAvailableError("give a value, or leave the cell empty")
    return text


def has_fraction_sign(cell: Any) -> bool:
    """Whether the cell itself says that it is in percent or in basis points."""
    if isinstance(cell, str):
        return "%" in cell or "％" in cell or "bp" in cell.lower()
    return isinstance(cell, Percent)


def fraction_signs(cells: Sequence[Any]) -> Array:
    """has_fraction_sign for each cell."""
    if isinstance(cells, plain.Cells) and cells.text.isascii() and b"p" not in cells.text.lower():
        signs = np.zeros(len(cells), dtype=bool)
        if b"%" in cells.text:
            text = np.frombuffer(cells.text, np.uint8)
            signs[np.flatnonzero(text == ord("\n")).searchsorted(np.flatnonzero(text == ord("%")))] = True
        return signs
    if as_array(cells) is not None:
        return np.zeros(len(cells), dtype=bool)
    return np.fromiter(map(has_fraction_sign, cells), bool, len(cells))


def parse_number(cell: Any, marks: Marks, places: int = 0) -> float:
    """NaN for an empty cell. `places` is 2 in a column of percentages, and 4 in one of basis points."""
    if isinstance(cell, int | float | Decimal | np.number) and not isinstance(cell, bool):
        return float(cell) / (1 if isinstance(cell, Percent) else 10**places)
    if (parts := _take_apart(cell)) is None:
        return math.nan
    sign, digits, exponent, own_places = parts
    return float(f"{sign}{_plain_digits(digits, marks)}e{exponent - (own_places or places)}")


def parse_column(cells: Sequence[Any], marks: Marks, places: int = 0) -> tuple[Array, dict[int, CellError]]:
    """The values, NaN where a cell is empty or unreadable, and the faults by position."""
    if not places and (values := all_at_once(cells, marks)) is not None:
        return values, {}
    values, faults = np.full(len(cells), np.nan), {}
    seen: dict[str, float] = {}
    for position, cell in enumerate(cells):
        try:
            if type(cell) is not str:
                values[position] = parse_number(cell, marks, places)
                continue
            if cell not in seen:
                seen[cell] = parse_number(cell, marks, places)
            values[position] = seen[cell]
        except CellError as error:
            faults[position] = error
    return values, faults


def shown_mark(cell: Any) -> str | None:
    """The decimal mark of a number that can be read with that mark alone."""
    try:
        parts = _take_apart(cell) if isinstance(cell, str) else None
        if parts is None or _EITHER_WAY.fullmatch(parts[1]):
            return None
        _plain_digits(parts[1], Marks(None))
    except CellError:
        return None
    return _own_mark(parts[1])


def unmistakable(cell: Any, decimal: str) -> Any:
    """The cell, respelled if its mark could be taken for the other: 1.250 becomes 1250, or 1.2500."""
    match = _NUMBER.search(cell) if isinstance(cell, str) else None
    if not match or not _EITHER_WAY.fullmatch(digits := match[1].strip()):
        return cell
    return cell.replace(digits, digits + "0" if decimal in digits else re.sub("[.,]", "", digits), 1)


def as_array(cells: Sequence[Any]) -> Array | None:
    """The values of a column whose type is numeric."""
    if isinstance(cells, Typed):
        return cells.numbers()
    return cells.astype(np.float64) if isinstance(cells, np.ndarray) and cells.dtype.kind in "fiu" else None


def all_at_once(cells: Sequence[Any], marks: Marks) -> Array | None:
    """The fast path, for columns of bare numbers, percentages and empty cells."""
    if (values := as_array(cells)) is not None or marks.disputed:
        return values
    mark = "." if marks.plain else marks.decimal
    if mark and (values := plain.read_numbers(cells, mark)) is not None:
        return values
    try:
        text = "\n".join(cells)
        if marks.decimal == "," and "." not in text:
            text = text.replace(",", ".")
        elif not marks.plain:
            return None
        # float() would also take nan, inf and 1_000.
        if any(character in text for character in "nN_"):
            return None
        parts = text.replace("%", "e-2").split("\n") if "%" in text or marks.decimal == "," else cells
        if len(parts) != len(cells):
            return None
        gaps = "\n\n" in f"\n{text}\n"
        return np.fromiter(map(float, [part or "nan" for part in parts] if gaps else parts), np.float64, len(parts))
    except (TypeError, ValueError):
        return None


def _take_apart(cell: Any) -> tuple[str, str, int, int] | None:
    """The sign, the digits with their marks, the exponent, and the places of a % or bp; None if empty."""
    text = clean(cell).replace("−", "-").replace("–", "-").replace("’", "'")
    if not text:
        return None
    places, sign = 0, ""
    if unit := _FRACTION_SIGN.search(text):
        text, places = (text[: unit.start()] + text[unit.end() :]).strip(), 2 if unit[0] == "%" else 4
    if text.startswith("(") and text.endswith(")"):
        sign, text = "-", text[1:-1]
    elif text.startswith(("-", "+")):
        sign, text = text[0], text[1:]
    elif text.endswith("-"):
        sign, text = "-", text[:-1]
    match = _NUMBER.fullmatch(text.strip())
    if not match:
        raise CellError("write a number, such as 0.25 or 25%")
    return sign, match[1], int(match[2] or 0), places


def _own_mark(digits: str) -> str | None:
    """The decimal mark that a number shows by itself."""
    marks = [character for character in digits if character in ".,"]
    if not marks:
        return None
    if marks.count(marks[-1]) > 1:
        return "," if marks[-1] == "." else "."
    return marks[-1]


def _plain_digits(digits: str, marks: Marks) -> str:
    mark = marks.decimal or _own_mark(digits) or "."
    settled = (marks.decimal and not marks.disputed) or (mark == "." and marks.plain)
    if not settled and _EITHER_WAY.fullmatch(digits):
        raise CellError(
            f"its {digits[-4]!r} could mark decimals or thousands; say which with --decimal point or --decimal comma"
        )
    whole, _, fraction = digits.partition(mark)
    if _GROUPED.fullmatch(whole):
        whole = re.sub(r"\D", "", whole)
    if not (whole + fraction).isdigit():
        raise CellError(f"this book's decimal mark is {mark!r}; write the number that way, or use --decimal")
    return f"{whole}.{fraction}"
