"""Edits of a market file's lines, as a user would make them by hand."""

from collections.abc import Iterable
from typing import NamedTuple

from ..books.quotes.market_lines import DIVIDENDS, Line

# The fields that a move of each name changes. A spot or a dividend moves in proportion, and the others by addition.
_FIELDS = {"dividend": ("dividend", *DIVIDENDS)}
_IN_PROPORTION = ("spot", "dividend")


class Move(NamedTuple):
    """Of one field of one asset, pair or currency: at one time, or at all of them."""

    field: str
    assets: tuple[str, ...]  # as their keys, in order
    size: float = 0.0
    time: float | None = None


def assets_of(line: Line) -> tuple[str, ...]:
    return tuple(sorted(filter(None, (line.asset, line.other))))


def moved(lines: Iterable[Line], moves: Iterable[Move], sticky: str) -> list[Line]:
    """A line that the moves make impossible gets a fault, which fails the rows that need it."""
    by_line = {(field, move.assets): move for move in moves for field in _FIELDS.get(move.field, (move.field,))}
    edited = []
    for line in lines:
        move = by_line.get((line.field, assets_of(line)))
        if move and not line.fault and move.time in (None, line.time):
            value = line.value * (1 + move.size) if move.field in _IN_PROPORTION else line.value + move.size
            line = line._replace(value=value, fault=_impossible(line, value))
        if sticky == "moneyness" and line.strike and (spot := by_line.get(("spot", (line.asset,)))):
            line = line._replace(strike=line.strike * (1 + spot.size))
        edited.append(line)
    return edited


def _impossible(line: Line, value: float) -> str:
    if (line.field in ("spot", "vol") and value < 0) or (line.field == "correlation" and abs(value) > 1 + 1e-12):
        return f"the move takes the {line.field} in {line.source}'s row {line.row} to {value:g}"
    return ""
