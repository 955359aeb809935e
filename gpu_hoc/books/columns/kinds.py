"""The kinds of contract in a book, and the further columns that each kind reads.

A book of calls and puts may hold any of those columns as its own. So they are read only in rows that need them.
"""

from collections.abc import Collection, Sequence
from difflib import get_close_matches
from typing import Any, NamedTuple

import numpy as np

from ...support.checks import Array
from ..formats.sheet import is_blank
from .names import normalise

PLAIN, DIGITAL, KNOCK_OUT, KNOCK_IN, NOTE = PRODUCTS = range(5)
EUROPEAN, AMERICAN, BERMUDAN, WINDOW = range(4)
STYLES = {"european": EUROPEAN, "american": AMERICAN, "bermudan": BERMUDAN, "window": WINDOW}


class Kind(NamedTuple):
    product: int
    sign: int


_PREFIXES = {"": PLAIN, "digital": DIGITAL, "binary": DIGITAL, "knockout": KNOCK_OUT, "knockin": KNOCK_IN}
KINDS = {
    **{
        prefix + word: Kind(product, sign)
        for prefix, product in _PREFIXES.items()
        for word, sign in (("call", 1), ("put", -1))
    },
    **{"c": Kind(PLAIN, 1), "p": Kind(PLAIN, -1), "autocallable": Kind(NOTE, -1), "autocall": Kind(NOTE, -1)},
}


def _each_asset(*families: str) -> tuple[str, ...]:
    return tuple(f"{family}{k}" for family in families for k in (1, 2, 3))


ASSETS = _each_asset("asset")
NOTE_FLAGS = ("memory", "knocked_in", "issuer_call")
NOTE_LISTS = ("coupon", "coupon_level", "call_level", "call_coupon")
NOTE_NUMBERS = ("knock_in", "missed", "final_coupon", "put_strike", "notional")
TIMES = ("times", "payment_times", "knock_in_times", "barrier_times", "exercise_times", "exercise_start")
_BARRIER = (*_each_asset("lower", "upper"), "barrier_times", "rebate")
_NOTE = (*TIMES[:3], *_each_asset("initial"), *NOTE_FLAGS, *NOTE_LISTS, *NOTE_NUMBERS)
COLUMNS_OF = {PLAIN: (), DIGITAL: ("cash",), KNOCK_OUT: _BARRIER, KNOCK_IN: _BARRIER, NOTE: _NOTE}
FURTHER = {normalise(name): name for name in ("cash", *_BARRIER, *_NOTE, *TIMES, *ASSETS)}


def is_kind(cell: Any) -> bool:
    return normalise(cell) in KINDS


def rows_reading(
    names: Collection[str], kinds: Sequence[Any], styles: Sequence[Any] | None, counts: Sequence[Any] | None
) -> dict[str, Array]:
    """For each of those columns, the rows that read it; from the cells of kind, exercise and exercise_count."""
    product = _meanings(kinds, {word: kind.product for word, kind in KINDS.items()})
    style = _meanings(styles, STYLES) if styles is not None else 0 * product
    masks = {name: np.isin(product, [each for each in PRODUCTS if name in COLUMNS_OF[each]]) for name in names}
    if "exercise_times" in names:
        masks["exercise_times"] = (style == BERMUDAN) & (counts is None or np.fromiter(map(is_blank, counts), bool))
    if "exercise_start" in names:
        masks["exercise_start"] = style == WINDOW
    return masks


def nearly_further(key: str, present: Collection[str]) -> str | None:
    """The further column that `key` was probably meant to be, if the book lacks it."""
    absent = [known for known, name in FURTHER.items() if name not in present]
    return next((FURTHER[match] for match in get_close_matches(key, absent, 1, 0.82)), None)


def _meanings(cells: Sequence[Any], meanings: dict[str, int]) -> Array:
    texts = list(map(str, cells))
    known = {text: meanings.get(normalise(text), 0) for text in set(texts)}
    return np.fromiter(map(known.__getitem__, texts), int, len(texts))
