"""price_book() and read_market(): from a desk's files to results, and to a Market."""

import os
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from datetime import date
from typing import Any

import numpy as np

from ..engine.batch import NOTE
from ..engine.result import chance_names
from ..engine.runner import engine_for
from ..engine.settings import Settings
from ..products.contracts import Market
from ..support.progress import progress_bar
from .cells.reader import CellReader, Conventions
from .cluster import Cluster, Local
from .columns.layout import LIFECYCLE, lay_out
from .formats.sheet import TEXT_RESULTS, Sheet
from .formats.tables import collected, is_table, with_results
from .formats.writing import check_output
from .notes import Notes
from .opening import Reading, Sources, opened, read_fixings_file, read_market_files
from .quotes.market_file import MarketFile
from .quotes.market_lines import asset_key
from .rows import read_batches
from .run import Run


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
    rules: Any = None,
    method: str = "auto",
    seed: int | None = None,
    fixings: Any = None,
    lifecycle: bool = False,
    sticky: str = "local",
) -> Any:
    """Prices a CSV, xlsx or Parquet file, a dict of columns, a pandas or polars frame, or an Arrow table.

    Returns the book's columns with `price`, `error`, `status` and any Greeks added: a frame or table for one,
    and otherwise a dict. A row that fails has NaN results and its reason in `status`.
    `greek_errors` adds the Greeks and their estimated errors.
    With `output`, streams to that file instead, and returns the tuple (rows, failed).
    `client` is a Dask client. `market` is what read_market takes, or a Market whose assets have names. `rules` is a
    rules file and `fixings` a file of closes, each of any kind that a book may be. `chances` adds those of each note,
    and `lifecycle` each trade's `state`, `next_date` and `paid_today`.
    The arguments from `date_order` to `keep` settle what a file leaves ambiguous.

    Raises InputError if the book as a whole is unusable. What is probably a mistake gets an InputWarning,
    or with `strict` an InputError.
    """
    settings = Settings(
        tol,
        greeks or greek_errors,
        backend,
        solver,
        axes,
        threads=threads,
        chances=chances,
        method=method,
        seed=seed or 0,
        sticky=sticky,
    )
    reading = Reading(valuation_date, date_order, decimal, encoding, sheet, keep, day_count, strict)
    if output is not None:
        check_output(output)
    book = collected(book)
    with start(
        book, reading, Sources(market, rules, fixings), settings, client, progress, greek_errors, lifecycle
    ) as run:
        if output is not None:
            return run.save(output)
        layout = run.layout
        cells: dict[int, list[Any]] = {} if is_table(book) else {number: [] for number in layout.kept}
        parts = {name: [np.empty(0, object if name in TEXT_RESULTS else np.float64)] for name in layout.results}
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
    fixings: Any = None,
    currency: str = "",
    issuer: str = "",
) -> Market:
    """The Market of those assets, in that order, from a market file or a table. By default it has all of the file's.

    `file` may be a list, in which a later one overrides an earlier; an asset's volatility matrix or option chain is
    given as "ASSET=FILE", or as the pair (asset, table). The market is that of a trade which pays in `currency`, by
    default its first asset's, and is discounted with the funding spread of `issuer`.
    The other arguments are those of price_book. Raises InputError, which names the row, if what they need is faulty.
    """
    reading, notes = Reading(valuation_date, date_order, decimal, encoding, sheet, (), day_count, strict), Notes(strict)
    market = read_market_files(file, reading, sheet, notes).market(
        assets, asset_key(currency), asset_key(issuer), notes
    )
    valuation = reading.valuation()
    closes = None if fixings is None else list(map(read_fixings_file(fixings, reading, notes).of, market.assets or ()))
    return replace(market, date=valuation and valuation.day, fixings=closes, day_count=reading.day_count)  # type: ignore[arg-type]


@contextmanager
def start(
    book: Any,
    reading: Reading,
    sources: Sources,
    settings: Settings,
    client: Any,
    progress: bool,
    greek_errors: bool,
    lifecycle: bool = False,
) -> Iterator[Run]:
    if client is None:
        engine_for(settings, 1)
    with (
        opened(book, reading, sources, lifecycle) as (sheet, survey, conventions, file),
        progress_bar(progress, None) as advance,
    ):
        dates = (
            _most_dates(sheet, conventions, file) if settings.chances and survey.has_schedules else survey.most_dates
        )
        further = chance_names(dates) * settings.chances + LIFECYCLE * lifecycle
        how = settings.greeks, greek_errors, further, survey.is_output, conventions.notes
        layout = lay_out(sheet.header, survey.terms.assets, *how)
        table = file.table if file else None
        where = Local(settings, advance) if client is None else Cluster(client, settings, advance, table)
        try:
            yield Run(book, sheet, survey, conventions, layout, settings, where, file)
        finally:
            where.cancel()


def _most_dates(sheet: Sheet, conventions: Conventions, file: MarketFile | None) -> int:
    """Of any note. A schedule shows its number of dates only once its row is read."""
    batches = (batch for chunk in sheet.chunks() for _, batch in read_batches(CellReader(chunk, conventions), file))
    notes: list[Any] = [batch for batch in batches if batch.product == NOTE]
    return max((len(each.terms[0].times) if each.past is None else each.past[0].dates for each in notes), default=0)
