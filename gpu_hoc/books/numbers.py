"""Numbers as people write them."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np

from ..checks import Array
from .plain import read_numbers

_NOT_AVAILABLE = {"na", "n/a", "#n/a", "nan", "null", "none", "-", "--", "<na>", "nat", "\\n"}
_DECORATION = re.compile(r"^=(?=\")|[\"$€£¥\u200b-\u200f\ufeff]")
_NUMBER = re.compile(r"([0-9.,' ]*[0-9][.,]?)(?:e([-+]?[0-9]{1,4}))?")
_GROUPED = re.compile(r"[1-9][0-9]{0,2}(?:([.,' ])[0-9]{3})(?:\1[0-9]{3})*|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}")
_EITHER_WAY = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3}")


class Percent(float):
    """A workbook's number that is formatted as a percentage."""


class CellError(ValueError):
    """What is wrong with a cell, and the remedy."""


class NotAvailableError(CellError):
    """A cell such as N/A, which is as good as empty where the row does not need it."""


@dataclass(frozen=True)
class Marks:
    """How a book writes decimals."""

    decimal: str | None  # the mark that the user named, or that the book's plain cases show
    points_by_default: bool = True

    @classmethod
    def infer(cls, cells: Iterable[Any], points_by_default: bool) -> "Marks":
        votes = {".": 0, ",": 0}
        for cell in cells:
            match = _NUMBER.search(cell) if isinstance(cell, str) else None
            if match and not _EITHER_WAY.fullmatch(digits := match[1].strip()) and (mark := _own_mark(digits)):
                votes[mark] += 1
        # A few stray cells do not outvote a book; they are reported one by one.
        winners = [mark for mark, count in votes.items() if count > 0.8 * sum(votes.values())]
        return cls(winners[0] if winners else None, points_by_default and not votes[","])

    @property
    def plain(self) -> bool:
        """Whether float() reads a cell as the book means it."""
        return self.decimal == "." or (self.decimal is None and self.points_by_default)


def is_blank(cell: Any) -> bool:
    if isinstance(cell, str):
        return not cell.strip()
    return cell is None or str(cell) in ("nan", "<NA>", "NaT")


def clean(cell: Any) -> str:
    """A cell's text without the case, wide forms and invisible characters that carry no meaning."""
    text = "" if is_blank(cell) else unicodedata.normalize("NFKC", str(cell))
    text = _DECORATION.sub("", text.strip()).strip().removeprefix("'").casefold()
    if text in _NOT_AVAILABLE:
        raise NotAvailableError("give a value, or leave the cell empty")
    return text


def has_percent_sign(cell: Any) -> bool:
    return isinstance(cell, Percent) or (isinstance(cell, str) and ("%" in cell or "％" in cell))


def parse_number(cell: Any, marks: Marks, percent: bool = False) -> float:
    """NaN for an empty cell. `percent` says that the column's header has a percent sign."""
    if isinstance(cell, int | float | Decimal | np.number) and not isinstance(cell, bool):
        return float(cell) / (100 if percent and not isinstance(cell, Percent) else 1)
    text = clean(cell).replace("−", "-").replace("–", "-").replace("’", "'")
    if not text:
        return math.nan
    if text.count("%") == 1 and text.rstrip(" )-").endswith("%"):
        text, percent = text.replace("%", "").strip(), True
    sign = ""
    if text.startswith("(") and text.endswith(")"):
        sign, text = "-", text[1:-1]
    elif text.startswith(("-", "+")):
        sign, text = text[0], text[1:]
    elif text.endswith("-"):
        sign, text = "-", text[:-1]
    match = _NUMBER.fullmatch(text.strip())
    if not match:
        raise CellError("write a number, such as 0.25 or 25%")
    return float(f"{sign}{_plain_digits(match[1], marks)}e{int(match[2] or 0) - 2 * percent}")


def parse_column(cells: Sequence[Any], marks: Marks, percent: bool) -> tuple[Array, dict[int, CellError]]:
    """The values, NaN where a cell is empty or unreadable, and the faults by position."""
    if not percent and (values := _all_at_once(cells, marks)) is not None:
        return values, {}
    values, faults = np.full(len(cells), np.nan), {}
    seen: dict[str, float] = {}
    for position, cell in enumerate(cells):
        try:
            if not isinstance(cell, str):
                values[position] = parse_number(cell, marks, percent)
                continue
            if cell not in seen:
                seen[cell] = parse_number(cell, marks, percent)
            values[position] = seen[cell]
        except CellError as error:
            faults[position] = error
    return values, faults


def _all_at_once(cells: Sequence[Any], marks: Marks) -> Array | None:
    """The fast path, for columns of bare numbers and empty cells."""
    if isinstance(cells, np.ndarray) and cells.dtype.kind in "fiu":
        return cells.astype(np.float64)
    mark = "." if marks.plain else marks.decimal
    if mark and (values := read_numbers(cells, mark)) is not None:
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
    if marks.decimal is None and _EITHER_WAY.fullmatch(digits) and not (mark == "." and marks.plain):
        raise CellError(
            f"its {mark!r} could mark decimals or thousands; say which with --decimal point or --decimal comma"
        )
    whole, _, fraction = digits.partition(mark)
    if _GROUPED.fullmatch(whole):
        whole = re.sub(r"\D", "", whole)
    if not (whole + fraction).isdigit():
        raise CellError(f"this book's decimal mark is {mark!r}; write the number that way, or use --decimal")
    return f"{whole}.{fraction}"
