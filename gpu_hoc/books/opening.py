"""Opens a book, with the market, rules and fixings files that its rows refer to."""

import os
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import date
from typing import Any, NamedTuple

from ..api import guards
from ..markets.calendars import DAYS_A_YEAR
from ..products.contracts import Market
from ..support import checks
from ..support.errors import InputError
from .cells.dates import Moment, parse_moment
from .cells.numbers import CellError, Marks
from .cells.reader import Conventions
from .cells.units import family_of
from .columns.header import BookFormat, Format, Terms, read_terms
from .columns.kinds import FURTHER
from .columns.names import normalise
from .columns.survey import Survey
from .formats.sheet import Sheet
from .formats.sources import open_book
from .formats.tables import collected, is_table
from .notes import Notes
from .quotes.fixings_file import Fixings, FixingsFormat, read_fixings
from .quotes.market_file import MarketFile
from .quotes.market_lines import MarketLines, asset_key
from .quotes.merging import merged
from .quotes.saved import SavedFormat, saved_rows
from .rules_file import RulesFormat, read_rules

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

    @property
    def decimal_mark(self) -> str | None:
        return _DECIMALS.get(self.decimal or "")

    def valuation(self) -> Moment | None:
        if isinstance(self.valuation_date, str) and self.valuation_date.strip().lower() == "today":
            return Moment(date.today())
        try:
            return parse_moment(self.valuation_date, self.date_order)
        except CellError as error:
            raise InputError(f"the valuation date is {self.valuation_date!r}: {error}") from None


class Sources(NamedTuple):
    """The files, or tables, that a book's rows refer to."""

    market: Any = None
    rules: Any = None
    fixings: Any = None


@contextmanager
def opened(
    book: Any, reading: Reading, sources: Sources, lifecycle: bool = False
) -> Iterator[tuple[Sheet, Survey, Conventions, MarketFile | None]]:
    """Surveys the whole book, so that an unusable one fails before any output."""
    notes, products, closes_of = Notes(reading.strict), {}, None
    file: MarketFile | None
    if isinstance(market := sources.market, Market):
        file, by_name = (
            MarketFile.of_market(market, notes),
            zip(market.assets or (), market.fixings or (), strict=False),
        )
        closes_of = Fixings({asset_key(name): closes for name, closes in by_name}).of if market.fixings else None
        if market.date and reading.valuation_date is None:
            reading = replace(reading, valuation_date=market.date, day_count=market.day_count)
    else:
        file = None if market is None else read_market_files(market, reading, None, notes)
    if sources.fixings is not None:
        closes_of = read_fixings_file(sources.fixings, reading, notes).of
    if (valuation := reading.valuation()) is None and lifecycle:
        raise InputError("a trade's state is as of a date: give --valuation-date (valuation_date= in Python)")
    if sources.rules is not None:
        with _beside_the_book("rules", sources.rules, reading, None, notes, RulesFormat()) as found:
            products = read_rules(*found)
    form = BookFormat(file is not None, products, closes_of is not None)
    with open_book(book, reading.encoding, reading.sheet, notes, form) as sheet:
        terms = read_terms(sheet.header, reading.keep, notes, form)
        survey = Survey(sheet, terms, reading.keep, notes)
        only_dates = "expiry" in terms.index and "maturity" not in terms.index and not survey.has_tenors
        if valuation is None and only_dates and not survey.most_dates:
            raise InputError("the book has expiry dates: give --valuation-date (valuation_date= in Python)")
        pasts: dict[str, Any] = {"closes_of": closes_of, "reads_pasts": lifecycle or closes_of is not None}
        conventions = replace(_conventions(sheet, survey, reading, valuation, notes), lifecycle=lifecycle, **pasts)
        if isinstance(market, Market) and terms.further.keys() & {"currency", "issuer"} - conventions.kept:
            notes.doubt("a Market is in one currency and has no issuers, so the book's are not read; give the file")
        yield sheet, survey, conventions, file


def read_market_files(
    given: Any, reading: Reading, sheet: str | None, notes: Notes, drops_expired: bool = False
) -> MarketFile:
    """With `drops_expired`, the files are an earlier day's, and a quote to a date that has since passed is left out."""
    is_a_pair = (
        isinstance(given, tuple) and len(given) == 2 and isinstance(given[0], str) and not os.path.exists(given[0])
    )
    each = list(given) if isinstance(given, list | tuple) and not is_a_pair else [given]
    files, names = [], dict[str, str]()
    for number, item in enumerate(each, 1):
        asset, file = _with_its_asset(item)
        name = os.path.basename(file) if isinstance(file, str | os.PathLike) else f"number {number}"
        label = "the market file" if len(each) == 1 else f"market file {name}"
        with _beside_the_book("market", file, reading, sheet, notes, SavedFormat(asset), label) as (table, conventions):
            rows = saved_rows(table, asset, label, notes)
            lines = MarketLines(rows, label, table.points_by_default, conventions, reading.decimal_mark)
            files.append([line for line in lines if not (drops_expired and line.has_expired)])
            # Names run from the last that appears to the first.
            names = {key: name for key, name in lines.names.items() if key not in names} | names
    return MarketFile(merged(files, notes), names, notes)


def _with_its_asset(item: Any) -> tuple[str, Any]:
    if isinstance(item, tuple) and len(item) == 2:
        return str(item[0]), item[1]
    if isinstance(item, str) and "=" in item and not os.path.exists(item):
        # An asset's name may itself hold the sign, as EUR= does.
        splits = [(item[:n], item[n + 1 :]) for n, character in enumerate(item) if character == "="]
        return next((split for split in splits if os.path.exists(split[1])), splits[0])
    return "", item


def read_fixings_file(file: Any, reading: Reading, notes: Notes) -> Fixings:
    if reading.valuation() is None:
        raise InputError("fixings are read up to a date: give --valuation-date (valuation_date= in Python)")
    if hasattr(file, "reset_index") and FixingsFormat().lacks(list(file.columns)):
        file = file.rename_axis("date").reset_index()
    with _beside_the_book("fixings", file, reading, None, notes, FixingsFormat()) as found:
        return read_fixings(*found, reading.decimal_mark)


@contextmanager
def _beside_the_book(
    argument: str, file: Any, reading: Reading, sheet: str | None, notes: Notes, form: Format, label: str = ""
) -> Iterator[tuple[Sheet, Conventions]]:
    """Opens a file that is read as a book is."""
    if not (is_table(file := collected(file)) or isinstance(file, str | os.PathLike) or hasattr(file, "readinto")):
        raise InputError(f"{argument} is a {type(file).__name__}: give the path of a {form.noun}, or a table like one")
    conventions = Conventions(Terms({}, {}), {}, {}, reading.valuation(), reading.date_order, reading.day_count, notes)
    try:
        with open_book(file, reading.encoding, sheet, notes, form) as opened_sheet:
            yield opened_sheet, conventions
    except InputError as error:
        # The readers of files speak of a book.
        label = label or f"the {form.noun}"
        message = str(error).replace("the book", label).replace(f"the {form.noun}", label)
        raise InputError(message if label.removeprefix("the ") in message else f"{label}: {message}") from None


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
        if (family := family_of(name)) in guards.SUSPECT
    }
    order = reading.date_order or survey.date_order
    kept = frozenset(FURTHER.get(normalise(name), name) for name in reading.keep)
    return Conventions(
        survey.terms, marks, ambiguous_from, valuation, order, reading.day_count, notes, further_marks, kept
    )
