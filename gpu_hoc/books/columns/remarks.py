"""Rows that are not contracts: comments, totals, repeated headers and a row of units."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ...support.errors import InputError
from ..cells.units import PLAIN, read_unit, suits
from ..formats.sheet import Chunk, is_blank
from ..notes import Notes
from .header import Terms
from .kinds import is_kind
from .names import NUMERIC

_TOTAL = re.compile(r"\b((sub|grand)[ -]?)?totals?\b|^(sum|summe|gesamt|count|average)\b", re.IGNORECASE)
_NUMBER = re.compile(r"[\W\d]*\d[\W\d]*(e[-+]?\d+|bps?|[dwmy])?", re.IGNORECASE)


def looks_like_contract(cells: Sequence[Any]) -> bool:
    return any(map(is_kind, cells)) and sum(map(_is_number, cells)) >= 3


def find_remarks(chunk: Chunk, header: Sequence[str], terms: Terms, units_row: int | None) -> list[int]:
    """The positions of the rows that are not contracts. A row that names a kind always is one."""
    kinds = chunk.columns[terms.index["kind"]]
    try:
        odd = {cell for cell in set(kinds) if not is_kind(cell, terms.products)}
    except TypeError:
        return []
    # Cells that are NaN compare unequal, so the odd ones are tested again rather than looked up.
    positions = [position for position, cell in enumerate(kinds) if not is_kind(cell, terms.products)] if odd else []
    return [
        position
        for position in positions
        if chunk.rows[position] == units_row or _is_remark(_row(chunk, position), header, terms)
    ]


def with_units_row(first: Chunk, header: Sequence[str], terms: Terms, notes: Notes) -> tuple[Terms, int | None]:
    """Applies a row of units that lies just below the header, and gives its number."""
    row = _row(first, 0)
    given = {name: row[terms.index[name]] for name in NUMERIC if name in terms.index and row[terms.index[name]]}
    found = {name: read_unit(text) for name, text in given.items()}
    known = {name: unit for name, unit in found.items() if unit and suits(unit, name)}
    worded = any(unit != PLAIN or given[name].isalpha() for name, unit in known.items())
    further = {name: unit for name, n in terms.further.items() if (unit := read_unit(row[n])) and unit != PLAIN}
    worded = worded or (bool(further) and not given and "spot1" not in terms.index)
    if is_kind(row[terms.index["kind"]], terms.products) or any(map(_is_number, given.values())) or not worded:
        return terms, None
    units = terms.units | further
    for name, text in given.items():
        place = f"row {first.rows[0]} gives column {header[terms.index[name]]!r} the unit {text!r}"
        if name not in known:
            notes.doubt(f"{place}, which is not known for {name} and is ignored")
        elif known[name] != PLAIN:
            if units[name] not in (PLAIN, known[name]):
                raise InputError(f"{place}, but its name says {units[name].name}: correct one of them")
            units[name] = known[name]
    applied = ", ".join(f"{name} in {unit.name}" for name, unit in known.items() if unit != PLAIN)
    notes.tell(f"row {first.rows[0]} is read as units" + f": {applied}" * bool(applied))
    return replace(terms, units=units), first.rows[0]


def _row(chunk: Chunk, position: int) -> list[str]:
    return ["" if is_blank(column[position]) else str(column[position]).strip() for column in chunk.columns]


def _is_number(cell: Any) -> bool:
    return bool(_NUMBER.fullmatch(str(cell).strip()[:100]))


def _is_remark(row: list[str], header: Sequence[str], terms: Terms) -> bool:
    """Doubt goes to the contract: one that has only lost its kind must still fail."""
    first = next(filter(None, row), "")
    if all(row[number] == header[number].strip() for number in terms.index.values()):
        return True
    numbers = [name for name in NUMERIC if name in terms.index and _is_number(row[terms.index[name]])]
    if first.startswith(("#", "//")) and first != "#N/A" and len(numbers) < 3:
        return True
    kind = row[terms.index["kind"]]
    if any(_TOTAL.search(cell) for cell in row) and (not kind or _TOTAL.search(kind) or _is_number(kind)):
        has_life = any(row[terms.index[name]] for name in ("maturity", "expiry") if name in terms.index)
        return not (has_life and {"strike", "rate", "spot1", "vol1"} <= set(numbers))
    # A sentence, or a remark beside the table, with no term at all. A lone word may be the id of a contract.
    filled = [number for number, cell in enumerate(row) if cell]
    if filled and all(re.fullmatch(r"(column\d+)?", header[number]) for number in filled):
        return True
    return len(filled) == 1 and len(first.split()) > 2 and (filled[0] == 0 or filled[0] not in terms.index.values())
