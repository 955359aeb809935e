"""price_book(): from a book to its rows with their results, a chunk at a time."""

import os
from collections import deque
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import date
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from .. import checks
from ..batch import Batch
from ..checks import Array
from ..engine.settings import UNSTABLE_AXES, Settings
from ..errors import InputError
from ..pricing import failure_reason
from ..progress import progress_bar
from .cluster import Cluster, Local, Pending
from .columns import NUMERIC, Layout, read_layout
from .dates import parse_date
from .numbers import CellError, Marks
from .rows import Conventions, Rows
from .sheet import Chunk
from .sources import is_table, open_book
from .writing import Verbatim, Write, open_output


class Tally(NamedTuple):
    rows: int
    failed: int


@dataclass(frozen=True)
class Reading:
    """How to read a book where it does not say so itself."""

    valuation_date: date | str | None = None
    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    keep: Collection[str] = ()


@dataclass(frozen=True)
class Run:
    """A book that is being priced. `chunks` yields the output's columns."""

    layout: Layout
    marks: Marks
    chunks: Iterator[list[Sequence[Any]]]

    def write(self, write: Write) -> Tally:
        rows = failed = 0
        for columns in self.chunks:
            write(columns)
            status = columns[len(self.layout.kept) + self.layout.results.index("status")]
            rows, failed = rows + len(status), failed + len(status) - status.count("ok")
        return Tally(rows, failed)

    def save(self, path: str | os.PathLike[str]) -> Tally:
        terms = {self.layout.index.get(name) for name in NUMERIC}
        numeric = {position for position, source in enumerate(self.layout.kept) if source in terms}
        with open_output(path, self.layout.header, numeric, self.marks) as write:
            return self.write(write)


def price_book(
    book: Any,
    *,
    output: str | os.PathLike[str] | None = None,
    valuation_date: date | str | None = None,
    tol: float | None = None,
    greeks: bool = False,
    backend: str = "auto",
    solver: str = "auto",
    axes: str = "auto",
    progress: bool = False,
    threads: int | None = None,
    client: Any = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    keep: Collection[str] = (),
) -> Any:
    """Prices a CSV, TSV or xlsx file, a dict of columns, or a pandas or polars frame.

    Returns the book's columns with `price`, `error`, `status` and any Greeks added: a frame for a frame,
    and otherwise a dict. A row that fails has NaN results and its reason in `status`.
    With `output`, streams to that CSV or xlsx file instead, and returns the tuple (rows, failed).
    `client` is a Dask client. The last five arguments settle what a file leaves ambiguous.

    Raises InputError if the book as a whole is unusable.
    """
    settings = Settings(tol, greeks, backend, solver, axes, threads=threads)
    reading = Reading(valuation_date, date_order, decimal, encoding, sheet, keep)
    with start(book, reading, settings, client, progress) as run:
        if output is not None:
            return run.save(output)
        layout, parts = run.layout, list(run.chunks)
    columns: list[Any] = [list(chain.from_iterable(p[n] for p in parts)) for n in range(len(layout.header))]
    results = {
        name: np.array(column, dtype=object if name == "status" else np.float64)
        for name, column in zip(layout.results, columns[len(layout.kept) :], strict=True)
    }
    if not is_table(book):
        named = [name or f"column{n + 1}" for n, name in layout.kept.items()]
        return dict(zip(named, columns, strict=False)) | results
    names = list(book if isinstance(book, Mapping) else book.columns)
    kept = {names[n]: names[n] if str(names[n]) == name else name for n, name in layout.kept.items()}
    if isinstance(book, Mapping):
        return {new: book[old] for old, new in kept.items()} | results
    if hasattr(book, "assign"):
        return book[list(kept)].rename(columns=kept).assign(**results)
    added = type(book)(results | {"status": results["status"].tolist()}, nan_to_null=True)
    return book.select(list(kept)).rename(kept).hstack(added)


@contextmanager
def start(book: Any, reading: Reading, settings: Settings, client: Any, progress: bool) -> Iterator[Run]:
    """Reads the header and the first chunk, so that an unusable book fails before any output."""
    if reading.date_order is not None:
        checks.choice("date_order", reading.date_order, "dmy", "mdy")
    if reading.decimal is not None:
        checks.choice("decimal", reading.decimal, "point", "comma")
    try:
        today = parse_date(reading.valuation_date, reading.date_order)
    except CellError as error:
        raise InputError(f"the valuation date is {reading.valuation_date!r}: {error}") from None
    if client is None:
        settings.engine_for(1)
    with open_book(book, reading.encoding, reading.sheet) as sheet, progress_bar(progress, None) as advance:
        keep = [reading.keep] if isinstance(reading.keep, str) else reading.keep
        layout = read_layout(sheet.header, settings.greeks, keep)
        if today is None and "maturity" not in layout.index:
            raise InputError("the book has expiry dates: give --valuation-date (valuation_date= in Python)")
        first = [chunk for chunk in [next(sheet.chunks, None)] if chunk]
        if reading.decimal:
            marks = Marks({"point": ".", "comma": ","}[reading.decimal])
        else:
            terms = [chunk.columns[layout.index[name]] for chunk in first for name in NUMERIC if name in layout.index]
            sample = chain.from_iterable(cells[:: len(cells) // 500 + 1] for cells in terms)
            marks = Marks.infer(sample, sheet.points_by_default)
        where = Local(settings, advance) if client is None else Cluster(client, settings, advance)
        conventions = Conventions(marks, today, reading.date_order)
        try:
            yield Run(layout, marks, _price_chunks(chain(first, sheet.chunks), layout, conventions, settings, where))
        finally:
            where.cancel()


class _Submitted(NamedTuple):
    chunk: Chunk
    faults: dict[int, str]
    work: list[tuple[Array, Batch, Pending]]


def _price_chunks(
    chunks: Iterator[Chunk], layout: Layout, conventions: Conventions, settings: Settings, where: Local | Cluster
) -> Iterator[list[Sequence[Any]]]:
    waiting: deque[_Submitted] = deque()
    for chunk in chunks:
        rows, work = Rows(chunk, layout, conventions), []
        for positions, batch in rows.batches():
            if settings.axes == "assets" and batch.assets > 2:
                rows.faults |= {p: f"row {chunk.rows[p]}: {UNSTABLE_AXES}" for p in positions.tolist()}
            else:
                work.append((positions, batch, where.submit(batch)))
        waiting.append(_Submitted(chunk, rows.faults, work))
        if len(waiting) > where.backlog:
            yield _collect(waiting.popleft(), layout, settings)
    while waiting:
        yield _collect(waiting.popleft(), layout, settings)


def _collect(submitted: _Submitted, layout: Layout, settings: Settings) -> list[Sequence[Any]]:
    chunk, faults, work = submitted
    results: dict[str, Any] = {name: np.full(len(chunk.rows), np.nan) for name in layout.results}
    for positions, batch, wait in work:
        priced = wait()
        good = priced["converged"]
        for name, values in flat_columns(priced, layout.results, batch.assets).items():
            results[name][positions[good]] = values[good]
        allowed = (settings.tol or batch.default_tol) * batch.scale
        for row in np.flatnonzero(~good):
            reason = failure_reason(priced["price"][row], priced["error"][row], allowed[row])
            faults[positions[row]] = f"row {chunk.rows[positions[row]]}: {reason}"
    results["status"] = ["ok"] * len(chunk.rows)
    for position, reason in faults.items():
        results["status"][position] = reason
    columns = [chunk.columns[n] for n in layout.kept] + list(results.values())
    whole = len(layout.kept) == len(chunk.columns)
    return Verbatim(columns, len(layout.kept), chunk.lines) if chunk.lines and whole else columns


def flat_columns(fields: Mapping[str, Array], names: Sequence[str], assets: int) -> dict[str, Array]:
    """The named columns, such as gamma12, that a Result's fields hold for this many assets."""
    columns = {}
    for name in names:
        field = name.rstrip("123")
        index = [int(digit) - 1 for digit in name[len(field) :]]
        if field in fields and all(i < assets for i in index):
            columns[name] = np.moveaxis(fields[field], 0, -1)[tuple(index)]
    return columns
