"""The one contract of a sweep or a surface: from flags, or from a book's row."""

import math
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterable
from dataclasses import fields
from typing import Any

import numpy as np

from ..api import guards
from ..api.surfaces import Names
from ..books.formats.sheet import Percent
from ..books.notes import Notes
from ..books.one_row import read_row
from ..books.opening import Reading, Sources
from ..engine.batch import Batch, flatten
from ..products.contracts import Basket, Bermudan, Market, Max, Min, Option, Spread
from ..support import checks
from ..support.errors import InputError, InputWarning

# The put of Düring and Heuer.
_DEFAULTS: dict[str, Any] = {
    **{"payoff": "basket", "kind": "put", "exercise": "european", "exercise_count": None, "weights": None},
    **{"strike": 10.0, "maturity": 1.0, "rate": math.log(1.05), "spot": 10.0, "vol": [0.25, 0.35], "dividend": 0.0},
}
_NEED_A_BOOK = ("id", "row", "market", "rules", "fixings", "valuation_date", "sheet")


def read_contract(options: Namespace, any_correlation: bool) -> tuple[Batch, Names]:
    """With `any_correlation` the caller will set those."""
    for name in _DEFAULTS if options.book else _NEED_A_BOOK:
        if getattr(options, name) is not None:
            flag = f"--{name.replace('_', '-')}"
            raise InputError(
                f"{flag} and --book both describe the contract: give one" if options.book else f"{flag} needs --book"
            )
    if options.book:
        return read_row(*book_and_reading(options), options.row, options.id, any_correlation)
    given = {name: value for name in _DEFAULTS if (value := getattr(options, name)) is not None}
    option, market = _from_flags(Namespace(**_DEFAULTS | given))
    one = flatten(option, market)[0]
    raise_doubts(options, guards.about_terms(option, market))
    return one, Names()


def book_and_reading(options: Namespace) -> tuple[Any, Reading, Sources]:
    reading = Reading(**{field.name: getattr(options, field.name) for field in fields(Reading)})
    return (
        sys.stdin.buffer if options.book == "-" else options.book,
        reading,
        Sources(options.market, options.rules, options.fixings),
    )


def raise_doubts(options: Namespace, about_terms: Iterable[str]) -> None:
    """The guards of the Python interface, but 300% is taken at its word."""
    notes = Notes(options.strict)
    for name in guards.SUSPECT:
        given = getattr(options, name, None) or 0.0
        for value in given if isinstance(given, list) else [given]:
            for doubt in () if isinstance(value, Percent) else guards.about_size(name, np.array(value)):
                notes.doubt(f"--{doubt} or {value:g}%")
    for doubt in about_terms:
        notes.doubt(doubt)
    # The call that follows would raise them again.
    warnings.simplefilter("ignore", InputWarning)


def _from_flags(flags: Namespace) -> tuple[Option, Market]:
    if flags.weights and flags.payoff != "basket":
        raise InputError(f"--weights belongs to a basket, but --payoff is {flags.payoff}")
    if (flags.exercise == "bermudan") != (flags.exercise_count is not None):
        raise InputError("--exercise bermudan and --exercise-count go together: give both or neither")
    exercise = flags.exercise
    if exercise == "bermudan":
        count = checks.whole_number("--exercise-count", flags.exercise_count, 1, checks.MAX_DATES)
        exercise = Bermudan(checks.numbers("maturity", flags.maturity) * np.arange(1, count + 1) / count)
    payoffs: dict[str, Any] = {
        "basket": Basket(flags.weights or [0.35, 0.65]),
        "spread": Spread(),
        "max": Max(),
        "min": Min(),
    }
    option = Option(payoffs[flags.payoff], flags.kind, strike=flags.strike, maturity=flags.maturity, exercise=exercise)
    return option, Market(spot=flags.spot, vol=flags.vol, dividend=flags.dividend, rate=flags.rate, correlation=0)
