"""Each row's life in years, from a number, a tenor or a date."""

import re
from datetime import date
from typing import Any

import numpy as np

from ...api import guards
from ...markets.calendars import DAYS_A_YEAR
from ...support.checks import Array
from .dates import PastDateError, looks_like_date, parse_moment, years_between
from .numbers import CellError, NotAvailableError, clean
from .reader import CellReader, Conventions
from .units import read_tenor, years_in

PAST = -1.0
_DATE_SHAPE = re.compile(r"\d+\W+\w+\W+\d+|\d.*[a-z]{3}.*\d|[a-z]{3}.*\d\W+\w*\W*\d")


def read_lives(reader: CellReader, needed: Array) -> Array:
    """0 in a row that fails, or that needs none and gives none; and PAST where it is a date that is past."""
    conventions = reader.conventions
    years = _maturity_column(reader)
    in_years = ~np.isnan(years)
    dated = reader.each_distinct("expiry", lambda cell: _years_or_past(cell, conventions), ~in_years & needed)
    past = (years == PAST) & (reader.cells("maturity") is not None and _are_dates(reader, years == PAST))
    years[past] = 0
    both = ~past & in_years & (np.abs(dated - years) > 1e-9)
    reader.reject(both, "expiry", "it disagrees with maturity; give only one of them")
    if "maturity" not in conventions.terms.index and "expiry" in conventions.terms.index:
        reader.reject(np.isnan(dated) & needed, "expiry", "this row needs it")
    years = np.nan_to_num(dated) + reader.number("maturity", "maturity", np.isnan(dated) & (needed | in_years))
    for position in np.flatnonzero(in_years & (years > guards.LONGEST_LIFE)).tolist():
        if looks_like_date(years[position]):
            remedy = "it looks like a date, not years; format or write it as a date, and give --valuation-date"
            reader.fault(position, "maturity", remedy)
    return np.where(past, PAST, years)


def _are_dates(reader: CellReader, where: Array) -> Array:
    """Those cells of maturity that are not just a negative number."""
    cells, found = reader.cells("maturity"), where.copy()
    assert cells is not None
    found[where] = [looks_like_time(cells[position]) for position in np.flatnonzero(where).tolist()]
    return found


def _years_or_past(cell: Any, conventions: Conventions) -> float:
    try:
        return years_until(cell, conventions)
    except PastDateError:
        return PAST


def _maturity_column(reader: CellReader) -> Array:
    """Completes the reader's own record of the column with its unit, its tenors and its dates."""
    conventions, (values, errors), cells = reader.conventions, reader.parsed("maturity"), reader.cells("maturity")
    if cells is None:
        return values
    values *= years_in(conventions.terms.units["maturity"], DAYS_A_YEAR[conventions.day_count])
    if conventions.elapsed:
        values[:] = np.where(values > 0, np.maximum(values - conventions.elapsed, 0), values)
    known: dict[str, float] = {}
    for position, error in list(errors.items()):
        cell = cells[position]
        try:
            if str(cell) not in known:
                if not looks_like_time(cell):
                    raise error
                known[str(cell)] = _years_or_past(cell, conventions)
            values[position] = known[str(cell)]
            del errors[position]
        except NotAvailableError:
            continue
        except CellError as other:
            errors[position] = other
    return reader.raw("maturity")


def looks_like_time(cell: Any) -> bool:
    """Whether a cell that is no number was meant as a tenor or a date."""
    text = clean(cell)
    return read_tenor(text, 365) is not None or isinstance(cell, date) or bool(_DATE_SHAPE.search(text))


def years_until(cell: Any, conventions: Conventions) -> float:
    if (tenor := read_tenor(clean(cell), DAYS_A_YEAR[conventions.day_count])) is not None:
        return max(tenor - conventions.elapsed, 0)
    expiry, today, notes = parse_moment(cell, conventions.date_order), conventions.valuation, conventions.notes
    if expiry is None:
        return np.nan
    if today is None:
        raise CellError("a date needs --valuation-date (valuation_date= in Python)")
    years = years_between(today, expiry, conventions.day_count)
    if expiry.clock and today.clock is None:
        notes.doubt(
            "expiries have a time of day and the valuation date has none, so lives are counted in whole days; "
            f'give --valuation-date "{today.day} 10:00" or the like to count hours'
        )
    elif expiry.clock and (expiry.offset is None) != (today.offset is None):
        notes.doubt("only one of the expiry and the valuation date has a time zone; both are taken to be in it")
    return years
