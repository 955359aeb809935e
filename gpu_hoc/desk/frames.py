"""risk(), stress() and explain(): the reports as pandas frames."""

from collections.abc import Sequence
from dataclasses import fields
from datetime import date
from typing import Any

from numpy.typing import ArrayLike

from ..books.formats.tables import collected
from ..books.opening import Reading, Sources
from ..engine.settings import Settings
from ..support.errors import warn_of_input
from ..support.extras import require
from .reports import Request, explain_report, risk_report, stress_report
from .totals import Report

_SETTINGS = ("tol", "backend", "solver", "threads", "method", "seed", "sticky")
_OF_THE_REPORT = ("by", "currency", "client", "progress")


def risk(book: Any, *, market: Any, **options: Any) -> Any:
    """The book's value, delta, gamma, vega, cega, dividend risk, rho and theta, in money and by named asset.

    `options` are `by`, a column to group the trades by; `currency`, to convert to; `sticky`, as for price() but by
    default "strike"; and those of price_book that say how to read and to price. A figure that lacks a failed row is
    NaN, with the reason in `status` and an InputWarning.
    """
    pandas = require("pandas", "pandas", "risk")
    return pandas.DataFrame(_checked(risk_report(_request(book, market, options))))


def stress(
    book: Any,
    *,
    market: Any,
    spot: ArrayLike = 0,
    vol: ArrayLike = 0,
    correlation: ArrayLike = 0,
    asset: Sequence[str] | str | None = None,
    **options: Any,
) -> Any:
    """The book's value, repriced at every combination of the moves. `options` are those of risk().

    Spots move in proportion, and the others by addition. `asset` limits the moves to some assets, and their pairs.
    """
    pandas = require("pandas", "pandas", "stress")
    return pandas.DataFrame(_checked(stress_report(_request(book, market, options), (spot, vol, correlation), asset)))


def explain(
    book: Any, *, from_market: Any, to_market: Any, from_date: date | str, to_date: date | str, **options: Any
) -> Any:
    """The change in the book's value, with the cash that it paid, factor by factor. `options` are those of risk()."""
    pandas, request = require("pandas", "pandas", "explain"), _request(book, from_market, options, from_date)
    return pandas.DataFrame(_checked(explain_report(request, to_market, to_date)))


def _request(book: Any, market: Any, options: dict[str, Any], day: date | str | None = None) -> Request:
    def taken(names: Sequence[str]) -> dict[str, Any]:
        return {name: value for name in names if (value := options.pop(name, None)) is not None}

    options["sticky"] = options.get("sticky") or "strike"
    dated: dict[str, Any] = {} if day is None else {"valuation_date": day}
    reading = Reading(**dated, **taken([field.name for field in fields(Reading)]))
    sources, settings = (
        Sources(market, **taken(("rules", "fixings"))),
        Settings(**taken(_SETTINGS)),
    )
    request = Request(collected(book), reading, sources, settings, **taken(_OF_THE_REPORT))
    if options:
        raise TypeError(f"there is no argument {', '.join(options)}")
    return request


def _checked(report: Report) -> Report:
    if faults := [status for status in report["status"] if status != "ok"]:
        warn_of_input(f"{len(faults):,} figures are NaN, as a trade failed: {faults[0]}")
    return report
