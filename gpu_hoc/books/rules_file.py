"""A rules file: each line is one rule of a product. A faulty line fails only the rows of that product."""

import re
from collections.abc import Sequence
from typing import Any

from ..products.rules import Rule, Vocabulary
from ..support.errors import InputError
from .cells.numbers import CellError, Marks, parse_number
from .cells.reader import Conventions
from .cells.times_and_flags import read_time
from .columns.header import Fit, Format
from .columns.kinds import KINDS, ProductKind
from .columns.names import normalise
from .formats.sheet import Sheet, Uncalculated, is_blank, parts_of

_REQUIRED = ("product", "action", "on", "when", "amount")
_COLUMNS = (*_REQUIRED, "paid")
_REMARKS = re.compile(r"(comments?|notes?|remarks?|description|id|index|unnamed\d*|column\d+)?")


class RulesFormat(Format):
    noun = "rules file"

    def fit(self, cells: Sequence[Any]) -> Fit:
        named = len(_REQUIRED) - len(self.lacks(cells))
        return Fit(named == len(_REQUIRED), named == len(_REQUIRED), named)

    def lacks(self, cells: Sequence[Any]) -> list[str]:
        named = {normalise(cell) for cell in cells[:200] if isinstance(cell, str)}
        return [name for name in _REQUIRED if name not in named]

    def family(self, name: str) -> str | None:
        return None


def read_rules(sheet: Sheet, conventions: Conventions) -> dict[str, ProductKind]:
    """By the products' names, without case or punctuation."""
    index = _find_columns(sheet.header, conventions)
    names, rules, faults = dict[str, str](), dict[str, list[Rule]](), dict[str, str]()
    key = ""
    for chunk in sheet.chunks():
        for position, row in enumerate(chunk.rows):
            cells = {name: chunk.columns[number][position] for name, number in index.items()}
            if _is_remark(cells):
                continue
            # As in a table whose cells were merged, a line with no product belongs to the one above.
            key = key if is_blank(cells["product"]) else normalise(cells["product"])
            if not key or key in KINDS:
                remedy = "is already a kind of contract; choose another name" if key else "is empty"
                raise InputError(f"the rules file's row {row}: the product {remedy}")
            names.setdefault(key, str(cells["product"]).strip())
            try:
                if position in chunk.faults:
                    raise InputError(chunk.faults[position].partition(" ")[2].partition(" ")[2])
                rules.setdefault(key, []).append(_rule(cells, conventions, Marks(None, sheet.points_by_default)))
            except InputError as error:
                faults.setdefault(key, f"the rules file's row {row}: {error}")
    return {key: _kind(name, rules.get(key, []), faults.get(key, "")) for key, name in names.items()}


def _kind(name: str, rules: list[Rule], fault: str) -> ProductKind:
    try:
        vocabulary = Vocabulary.of(rules)
    except InputError as error:
        vocabulary, fault = Vocabulary(*[frozenset[str]()] * 4), fault or f"the rules of {name!r}: {error}"
    return ProductKind(name, tuple(rules), vocabulary, fault)


def _find_columns(header: Sequence[str], conventions: Conventions) -> dict[str, int]:
    keys = list(map(normalise, header))
    if missing := RulesFormat().lacks(header):
        raise InputError(f"the rules file has no column {', '.join(missing)}; its header is {', '.join(header)[:300]}")
    for name, key in zip(header, keys, strict=True):
        if key in _COLUMNS and keys.count(key) > 1:
            raise InputError(f"the rules file has two columns {name!r}: remove one")
        if key not in _COLUMNS and not _REMARKS.fullmatch(key):
            conventions.notes.doubt(
                f"the rules file's column {name!r} is not read; its columns are {', '.join(_COLUMNS)}"
            )
    return {name: keys.index(name) for name in _COLUMNS if name in keys}


def _is_remark(cells: dict[str, Any]) -> bool:
    """A comment, a heading, a total or a repeated header. A line with any part of a rule is a rule."""
    first, rest = str(cells["product"]).strip(), [cell for name, cell in cells.items() if name != "product"]
    if first.startswith(("#", "//")) or normalise(cells["action"]) == "action":
        return True
    return all(map(is_blank, rest)) or (is_blank(cells["action"]) and normalise(first) in ("total", "totals"))


def _rule(cells: dict[str, Any], conventions: Conventions, marks: Marks) -> Rule:
    for name, cell in cells.items():
        if isinstance(cell, Uncalculated):
            raise InputError(f"{name} is a formula that was never calculated; type it as text")
    schedules = {name: _schedule(name, cells.get(name), conventions, marks) for name in ("on", "paid")}
    expressions = {name: _expression(name, cells[name], marks) for name in ("when", "amount")}
    return Rule(_text(cells["action"]), **schedules, **expressions)


def _text(cell: Any) -> str:
    """Without what a spreadsheet adds to keep it text."""
    return "" if is_blank(cell) else re.sub(r"[\u200b-\u200f\ufeff]", "", str(cell)).strip().removeprefix("'")


def _schedule(name: str, cell: Any, conventions: Conventions, marks: Marks) -> Any:
    if not _text(cell)[:1].isdigit():
        return _text(cell)
    try:
        return [read_time(part, marks, conventions) for part in parts_of(cell)]
    except CellError as error:
        raise InputError(f"{name} is {_text(cell)[:80]!r}: {error}") from None


def _expression(name: str, cell: Any, marks: Marks) -> Any:
    try:
        return None if is_blank(cell) else parse_number(cell, marks)
    except CellError:
        if not marks.plain and re.search(r"\d,\d", text := _text(cell)):
            raise InputError(
                f"{name} is {text[:80]!r}: its comma may be a decimal one; write 0.5, and a space after a comma"
            ) from None
        return _text(cell)
