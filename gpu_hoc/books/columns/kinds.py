"""The kinds of contract in a book, and the further columns that each kind reads.

A book of calls and puts may hold any of those columns as its own. So they are read only in rows that need them.
"""

import re
from collections.abc import Collection, Mapping, Sequence
from difflib import get_close_matches
from typing import Any, NamedTuple

import numpy as np

from ...products.rules import Rule, Vocabulary
from ...support.checks import MAX_ASSETS, Array
from ..formats.sheet import is_blank
from .names import KNOWN, LATER, normalise

PLAIN, DIGITAL, KNOCK_OUT, KNOCK_IN, FORWARD, STOCK, NOTE, BY_RULES = range(8)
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
    **{"forward": Kind(FORWARD, 1), "stock": Kind(STOCK, 1)},
}


def _each_asset(*families: str) -> tuple[str, ...]:
    return tuple(f"{family}{k}" for family in families for k in range(1, MAX_ASSETS + 1))


ASSETS = _each_asset("asset")
NOTE_FLAGS = ("memory", "knocked_in", "issuer_call")
NOTE_LISTS = ("coupon", "coupon_level", "call_level", "call_coupon")
NOTE_NUMBERS = ("knock_in", "missed", "final_coupon", "put_strike", "notional")
TIMES = (
    "times",
    "payment_times",
    "knock_in_times",
    "issuer_call_times",
    "barrier_times",
    "exercise_times",
    "exercise_start",
)
_BARRIER = (*_each_asset("lower", "upper"), "barrier_times", "rebate", "knocked_in")
_NOTE = (*TIMES[:4], *_each_asset("initial"), *NOTE_FLAGS, *NOTE_LISTS, *NOTE_NUMBERS)
COLUMNS_OF = {PLAIN: (), DIGITAL: ("cash",), KNOCK_OUT: _BARRIER, KNOCK_IN: _BARRIER, NOTE: _NOTE}
COLUMNS_OF |= {FORWARD: (), STOCK: ()}
COLUMNS_OF[BY_RULES] = ("notional", *_each_asset("initial"))
# A trade of any kind may have these. Each is read only where a flag, the market file or the row itself calls for it.
OF_A_TRADE = ("start", "as_of", "calendar", "currency", "issuer")
FURTHER = {normalise(name): name for name in ("cash", *_BARRIER, *_NOTE, *TIMES, *ASSETS, *OF_A_TRADE)}
FURTHER |= {"startdate": "start", "asofdate": "as_of", "ccy": "currency"}


class ProductKind(NamedTuple):
    """A product of a rules file."""

    name: str
    rules: tuple[Rule, ...]
    vocabulary: Vocabulary
    fault: str  # why its rows cannot be priced

    @property
    def columns(self) -> dict[str, str]:
        """The column of each term."""
        return {term: column_of(term) for term in self.vocabulary.terms}


Products = Mapping[str, ProductKind]  # by their names, without case or punctuation


def column_of(term: str) -> str:
    """The format's own column, if the term has the name of one."""
    key = normalise(term)
    return KNOWN.get(key) or LATER.get(key) or FURTHER.get(key) or term.lower()


def is_kind(cell: Any, products: Collection[str] = ()) -> bool:
    return (key := normalise(cell)) in KINDS or key in products


def rows_reading(
    names: Collection[str],
    kinds: Sequence[Any],
    styles: Sequence[Any] | None,
    counts: Sequence[Any] | None,
    products: Products,
) -> dict[str, Array]:
    """For each of those columns, the rows that read it; from the cells of kind, exercise and exercise_count."""
    read_by = [COLUMNS_OF[kind.product] for kind in KINDS.values()]
    read_by += [(*COLUMNS_OF[BY_RULES], *kind.columns.values()) for kind in products.values()]
    kind = _meanings(kinds, {word: number for number, word in enumerate((*KINDS, *products))})
    style = _meanings(styles, STYLES) if styles is not None else 0 * kind
    masks = {name: np.array([name in columns for columns in read_by])[kind] for name in names}
    if "exercise_times" in names:
        masks["exercise_times"] |= (style == BERMUDAN) & (counts is None or np.fromiter(map(is_blank, counts), bool))
    if "exercise_start" in names:
        masks["exercise_start"] |= style == WINDOW
    return masks


def nearly_further(key: str, present: Collection[str]) -> str | None:
    """The further column that `key` was probably meant to be, if the book lacks it."""
    if beyond := re.fullmatch(r"(asset|initial|lower|upper)\d+", key):
        return f"{beyond[1]}{MAX_ASSETS}"
    absent = [
        known
        for known, name in FURTHER.items()
        if name not in (*present, *OF_A_TRADE) and not re.search(r"[4-9]|\d\d", name)
    ]
    return next((FURTHER[match] for match in get_close_matches(key, absent, 1, 0.82)), None)


def _meanings(cells: Sequence[Any], meanings: dict[str, int]) -> Array:
    texts = list(map(str, cells))
    known = {text: meanings.get(normalise(text), 0) for text in set(texts)}
    return np.fromiter(map(known.__getitem__, texts), int, len(texts))
