"""A book that is being priced: its rows with their results, a chunk at a time, and where they go."""

import os
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..api import guards
from ..api.greek_warnings import doubts_by_row
from ..api.pricing import failure_reason
from ..engine.batch import Batch
from ..engine.result import chance_columns, flat_columns
from ..engine.routes import choose_route
from ..engine.settings import Settings
from ..support.checks import Array
from ..support.errors import GreeksWarning, InputError, warn
from .cells.numbers import unmistakable
from .cells.reader import CellReader, Conventions
from .cluster import Cluster, Local, Pending
from .columns.layout import Layout
from .columns.survey import Survey
from .formats.csv_writer import Verbatim, Write
from .formats.sheet import Chunk, Sheet, Typed
from .formats.sources import is_same_file
from .formats.writing import Heading, atomic, open_output
from .formats.xlsx_update import update_workbook
from .quotes.market_file import MarketFile
from .rows import read_batches

# The status of a row that was priced, and of one that is not a contract.
OK, NOT_A_CONTRACT = "ok", ""


class Tally(NamedTuple):
    rows: int
    failed: int


class _Submitted(NamedTuple):
    chunk: Chunk
    faults: dict[int, str]
    work: list[tuple[Array, Batch, Pending]]


@dataclass
class Run:
    book: Any
    sheet: Sheet
    survey: Survey
    conventions: Conventions
    layout: Layout
    settings: Settings
    where: Local | Cluster
    market: MarketFile | None = None
    tally: Tally = field(default_factory=lambda: Tally(0, 0))  # so far

    def priced(self) -> Iterator[tuple[Chunk, dict[str, Any]]]:
        """Each chunk, and its results by name."""
        waiting: deque[_Submitted] = deque()
        for chunk in self.sheet.chunks():
            waiting.append(self._submit(chunk))
            if len(waiting) > self.where.backlog:
                yield self._collect(waiting.popleft())
        while waiting:
            yield self._collect(waiting.popleft())

    def write(self, write: Write) -> Tally:
        kept, respelled = self.layout.kept, self._misleading_columns()
        for chunk, results in self.priced():
            columns = [chunk.columns[number] for number in kept]
            for position, number in enumerate(kept):
                if number in respelled and not isinstance(columns[position], Typed | np.ndarray):
                    columns[position] = [unmistakable(cell, respelled[number]) for cell in columns[position]]
            columns += results.values()
            as_they_came = chunk.lines and len(kept) == len(chunk.columns) and not respelled
            write(Verbatim(columns, len(kept), chunk.lines) if chunk.lines and as_they_came else columns)
        return self.tally

    def save(self, path: str | os.PathLike[str]) -> Tally:
        in_place, sheet = is_same_file(self.book, path), self.sheet
        if in_place and sheet.worksheet:
            rows = (
                row
                for chunk, results in self.priced()
                for row in zip(chunk.rows, zip(*results.values(), strict=True), strict=True)
            )
            with atomic(path) as file:
                update_workbook(file, sheet.worksheet, sheet.header, self.layout, rows)
            return self.tally
        with open_output(path, self._heading(sheet.title if in_place else ())) as write:
            return self.write(write)

    def _heading(self, title: Sequence[str]) -> Heading:
        sources, index = list(self.layout.kept), self.conventions.terms.index
        types = [self.sheet.types[number] if self.sheet.types else None for number in sources]
        types += [None if name == "status" else np.dtype(np.float64) for name in self.layout.results]
        positions = {name: sources.index(index[name]) for name in self.conventions.marks}
        numeric = {positions[name]: marks for name, marks in self.conventions.marks.items()}
        # A cell such as 1,250 may be unreadable by a mark that is in doubt, and must then stay text.
        readable = [name for name, marks in self.conventions.marks.items() if self.survey.is_readable(name, marks)]
        return Heading(self.layout.header, types, numeric, [positions[name] for name in readable], title)

    def _misleading_columns(self) -> dict[int, str]:
        """The columns that would be read by another decimal mark if the output were priced, and their own."""
        misleading = {}
        for name, marks in self.conventions.marks.items():
            again = self.survey.marks(name, points_by_default=True)
            if marks.decimal and marks != again and not (marks.plain and again.plain):
                misleading[self.conventions.terms.index[name]] = marks.decimal
        return misleading

    def _submit(self, chunk: Chunk) -> _Submitted:
        reader, work = CellReader(chunk, self.conventions), []
        reader.faults |= dict.fromkeys(self.survey.remarks(chunk), NOT_A_CONTRACT)
        for positions, batch in read_batches(reader, self.market):
            try:
                choose_route(batch, self.settings.axes, self.settings.fixed, compiled=False)
            except InputError as refusal:
                reader.faults |= {p: f"row {chunk.rows[p]}: {refusal}" for p in positions.tolist()}
            else:
                for report in guards.missed_quotes(batch, self.market and self.market.smiles):
                    self.conventions.notes.tell(report, topic=report.partition(": the fit")[0])
                work.append((positions, batch, self.where.submit(batch)))
        return _Submitted(chunk, reader.faults, work)

    def _collect(self, submitted: _Submitted) -> tuple[Chunk, dict[str, Any]]:
        (chunk, faults, work), names = submitted, self.layout.results
        results: dict[str, Any] = {name: np.full(len(chunk.rows), np.nan) for name in names}
        doubtful: dict[int, str] = {}
        for positions, batch, wait in work:
            priced = wait()
            good = priced["converged"]
            for name, values in (flat_columns(priced, names, batch.assets) | chance_columns(priced)).items():
                results[name][positions[good]] = values[good]
            if self.settings.greeks:
                doubtful |= {positions[row]: text for row, text in doubts_by_row(batch, priced).items() if good[row]}
            allowed = batch.allowed(self.settings.tol)
            for row in np.flatnonzero(~good):
                reason = failure_reason(priced["price"][row], priced["error"][row], allowed[row])
                faults[positions[row]] = f"row {chunk.rows[positions[row]]}: {reason}"
        for position in sorted(doubtful):
            warn(f"row {chunk.rows[position]}: {doubtful[position]}", GreeksWarning)
        results["status"] = [OK] * len(chunk.rows)
        for position, reason in faults.items():
            results["status"][position] = reason
        others = list(faults.values()).count(NOT_A_CONTRACT)
        self.tally = Tally(self.tally.rows + len(chunk.rows) - others, self.tally.failed + len(faults) - others)
        return chunk, results
