"""price_book(): from a book to its rows with their results."""

import os
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np

from .. import checks, guards
from ..engine.settings import Settings
from ..errors import InputError
from ..progress import progress_bar
from .cells import Conventions
from .cluster import Cluster, Local
from .dates import DAYS_A_YEAR, Moment, parse_moment
from .header import read_terms
from .layout import lay_out
from .notes import Notes
from .numbers import CellError, Marks
from .run import Run
from .sheet import Sheet
from .sources import open_book
from .survey import Survey
from .tables import collected, is_table, with_results
from .writing import check_output

_DECIMALS = {"point": ".", "comma": ","}


@dataclass(frozen=True)
class Reading:
    """How to read a book where it does not say so itself."""

    valuation_date: date | str | None = None
    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    keep: Collection[str] = ()
    day_count: str = "act/365"
    strict: bool = False

    def __post_init__(self) -> None:
        if self.date_order is not None:
            checks.choice("date_order", self.date_order, "dmy", "mdy")
        if self.decimal is not None:
            checks.choice("decimal", self.decimal, *_DECIMALS)
        day_count = self.day_count.lower() if isinstance(self.day_count, str) else self.day_count
        object.__setattr__(self, "day_count", checks.choice("day_count", day_count, *DAYS_A_YEAR))
        object.__setattr__(self, "keep", [self.keep] if isinstance(self.keep, str) else self.keep)

    def valuation(self) -> Moment | None:
        if isinstance(self.valuation_date, str) and self.valuation_date.strip().lower() == "today":
            return Moment(date.today())
        try:
            return parse_moment(self.valuation_date, self.date_order)
        except CellError as error:
            raise InputError(f"the valuation date is {self.valuation_date!r}: {error}") from None


def price_book(
    book: Any,
    *,
    output: str | os.PathLike[str] | None = None,
    valuation_date: date | str | None = None,
    tol: float | None = None,
    greeks: bool = False,
    greek_errors: bool = False,
    backend: str = "auto",
    solver: str = "auto",
    axes: str = "auto",
    progress: bool = False,
    threads: int | None = None,
    client: Any = None,
    day_count: str = "act/365",
    strict: bool = False,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    keep: Collection[str] = (),
) -> Any:
    """Prices a CSV, xlsx or Parquet file, a dict of columns, a pandas or polars frame, or an Arrow table.

    Returns the book's columns with `price`, `error`, `status` and any Greeks added: a frame or table for one,
    and otherwise a dict. A row that fails has NaN results and its reason in `status`.
    `greek_errors` adds the Greeks and their estimated errors.
    With `output`, streams to that file instead, and returns the tuple (rows, failed).
    `client` is a Dask client. The last five arguments settle what a file leaves ambiguous.

    Raises InputError if the book as a whole is unusable. What is probably a mistake gets an InputWarning,
    or with `strict` an InputError.
    """
    settings = Settings(tol, greeks or greek_errors, backend, solver, axes, threads=threads)
    reading = Reading(valuation_date, date_order, decimal, encoding, sheet, keep, day_count, strict)
    if output is not None:
        check_output(output)
    book = collected(book)
    with start(book, reading, settings, client, progress, greek_errors) as run:
        if output is not None:
            return run.save(output)
        layout = run.layout
        cells: dict[int, list[Any]] = {} if is_table(book) else {number: [] for number in layout.kept}
        parts = {name: [np.empty(0, object if name == "status" else np.float64)] for name in layout.results}
        for chunk, priced in run.priced():
            for number, column in cells.items():
                column.extend(chunk.columns[number])
            for name, values in priced.items():
                parts[name].append(np.asarray(values, dtype=parts[name][0].dtype))
    results = {name: np.concatenate(values) for name, values in parts.items()}
    if is_table(book):
        return with_results(book, layout, results)
    return {name or f"column{number + 1}": cells[number] for number, name in layout.kept.items()} | results


@contextmanager
def start(
    book: Any, reading: Reading, settings: Settings, client: Any, progress: bool, greek_errors: bool
) -> Iterator[Run]:
    """Surveys the whole book, so that an unusable one fails before any output."""
    valuation, notes = reading.valuation(), Notes(reading.strict)
    if client is None:
        settings.engine_for(1)
    with open_book(book, reading.encoding, reading.sheet, notes) as sheet, progress_bar(progress, None) as advance:
        terms = read_terms(sheet.header, reading.keep, notes)
        survey = Survey(sheet, terms, reading.keep, notes)
        if valuation is None and "maturity" not in terms.index and not survey.has_tenors:
            raise InputError("the book has expiry dates: give --valuation-date (valuation_date= in Python)")
        conventions = _conventions(sheet, survey, reading, valuation, notes)
        layout = lay_out(sheet.header, terms.assets, settings.greeks, greek_errors, survey.is_output, notes)
        where = Local(settings, advance) if client is None else Cluster(client, settings, advance)
        try:
            yield Run(book, sheet, survey, conventions, layout, settings, where)
        finally:
            where.cancel()


def _conventions(sheet: Sheet, survey: Survey, reading: Reading, valuation: Moment | None, notes: Notes) -> Conventions:
    """A flag comes before what the book shows."""
    marks = {
        name: Marks(_DECIMALS[reading.decimal]) if reading.decimal else survey.marks(name, sheet.points_by_default)
        for name in survey.numbers
    }
    ambiguous_from = {
        name: column.ambiguous_from(family)
        for name, column in survey.numbers.items()
        if (family := name.rstrip("123")) in guards.SUSPECT
    }
    order = reading.date_order or survey.date_order
    return Conventions(survey.terms, marks, ambiguous_from, valuation, order, reading.day_count, notes)
