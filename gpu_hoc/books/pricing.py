"""price_book() and read_market(): from a desk's files to results, and to a Market."""

import os
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np

from ..api import guards
from ..engine.result import chance_names
from ..engine.settings import Settings
from ..products.contracts import Market
from ..support import checks
from ..support.errors import InputError
from ..support.progress import progress_bar
from .cells.dates import DAYS_A_YEAR, Moment, parse_moment
from .cells.numbers import CellError, Marks
from .cells.reader import Conventions
from .cluster import Cluster, Local
from .columns.header import BookFormat, Terms, read_terms
from .columns.layout import lay_out
from .columns.survey import Survey
from .formats.sheet import Sheet
from .formats.sources import open_book
from .formats.tables import collected, is_table, with_results
from .formats.writing import check_output
from .notes import Notes
from .quotes.market_file import MarketFile
from .quotes.market_lines import MarketFormat, MarketLines
from .run import Run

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
    market: Any = None,
    chances: bool = False,
) -> Any:
    """Prices a CSV, xlsx or Parquet file, a dict of columns, a pandas or polars frame, or an Arrow table.

    Returns the book's columns with `price`, `error`, `status` and any Greeks added: a frame or table for one,
    and otherwise a dict. A row that fails has NaN results and its reason in `status`.
    `greek_errors` adds the Greeks and their estimated errors.
    With `output`, streams to that file instead, and returns the tuple (rows, failed).
    `client` is a Dask client. `market` is a market file, of any kind that a book may be. `chances` adds those
    of each note. The arguments from `date_order` to `keep` settle what a file leaves ambiguous.

    Raises InputError if the book as a whole is unusable. What is probably a mistake gets an InputWarning,
    or with `strict` an InputError.
    """
    settings = Settings(tol, greeks or greek_errors, backend, solver, axes, threads=threads, chances=chances)
    reading = Reading(valuation_date, date_order, decimal, encoding, sheet, keep, day_count, strict)
    if output is not None:
        check_output(output)
    book = collected(book)
    with start(book, reading, settings, client, progress, greek_errors, market) as run:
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


def read_market(
    file: Any,
    assets: Sequence[str] | str | None = None,
    *,
    valuation_date: date | str | None = None,
    day_count: str = "act/365",
    strict: bool = False,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Market:
    """The Market of those assets, in that order, from a market file or a table. By default it has all of the file's.

    The other arguments are those of price_book. Raises InputError, which names the row, if what they need is faulty.
    """
    reading, notes = Reading(valuation_date, date_order, decimal, encoding, sheet, (), day_count, strict), Notes(strict)
    return _market_file(file, reading, sheet, notes).market(assets, notes)


@contextmanager
def opened(book: Any, reading: Reading, market: Any) -> Iterator[tuple[Sheet, Survey, Conventions, MarketFile | None]]:
    """Surveys the whole book, so that an unusable one fails before any output."""
    valuation, notes, form = reading.valuation(), Notes(reading.strict), BookFormat(market is not None)
    file = None if market is None else _market_file(market, reading, None, notes)
    with open_book(book, reading.encoding, reading.sheet, notes, form) as sheet:
        terms = read_terms(sheet.header, reading.keep, notes, form)
        survey = Survey(sheet, terms, reading.keep, notes)
        only_dates = "expiry" in terms.index and "maturity" not in terms.index and not survey.has_tenors
        if valuation is None and only_dates and not survey.most_dates:
            raise InputError("the book has expiry dates: give --valuation-date (valuation_date= in Python)")
        yield sheet, survey, _conventions(sheet, survey, reading, valuation, notes), file


@contextmanager
def start(
    book: Any, reading: Reading, settings: Settings, client: Any, progress: bool, greek_errors: bool, market: Any = None
) -> Iterator[Run]:
    if client is None:
        settings.engine_for(1)
    with opened(book, reading, market) as (sheet, survey, conventions, file), progress_bar(progress, None) as advance:
        chances = chance_names(survey.most_dates) if settings.chances else []
        how = settings.greeks, greek_errors, chances, survey.is_output, conventions.notes
        layout = lay_out(sheet.header, survey.terms.assets, *how)
        table = file.table if file else None
        where = Local(settings, advance) if client is None else Cluster(client, settings, advance, table)
        try:
            yield Run(book, sheet, survey, conventions, layout, settings, where, file)
        finally:
            where.cancel()


def _market_file(file: Any, reading: Reading, sheet: str | None, notes: Notes) -> MarketFile:
    if not (is_table(file := collected(file)) or isinstance(file, str | os.PathLike) or hasattr(file, "readinto")):
        raise InputError(f"market is a {type(file).__name__}: give the path of a market file, or a table like one")
    conventions = Conventions(Terms({}, {}), {}, {}, reading.valuation(), reading.date_order, reading.day_count, notes)
    try:
        with open_book(file, reading.encoding, sheet, notes, MarketFormat()) as opened_sheet:
            lines = MarketLines(opened_sheet, conventions, _DECIMALS.get(reading.decimal or ""))
            return MarketFile(lines, lines.names)
    except InputError as error:
        # The readers of files speak of a book.
        message = str(error).replace("the book", "the market file")
        raise InputError(message if "market file" in message else f"the market file: {message}") from None


def _conventions(sheet: Sheet, survey: Survey, reading: Reading, valuation: Moment | None, notes: Notes) -> Conventions:
    """A flag comes before what the book shows."""
    marks, further_marks = (
        {
            name: Marks(_DECIMALS[reading.decimal]) if reading.decimal else survey.marks(name, sheet.points_by_default)
            for name in columns
        }
        for columns in (survey.numbers, survey.further)
    )
    ambiguous_from = {
        name: column.ambiguous_from(family)
        for name, column in survey.numbers.items()
        if (family := name.rstrip("123")) in guards.SUSPECT
    }
    order = reading.date_order or survey.date_order
    return Conventions(survey.terms, marks, ambiguous_from, valuation, order, reading.day_count, notes, further_marks)
