"""A book that is being priced: its rows with their results, a chunk at a time, and where they go."""

import os
import re
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..api import guards
from ..api.greek_warnings import doubts_by_row
from ..api.pricing import failure_reason
from ..engine.batch import Batch
from ..engine.result import Columns, chance_columns, flat_columns
from ..engine.routes import allowed_errors, choose_routes
from ..engine.settings import Settings
from ..support.checks import Array
from ..support.errors import GreeksWarning, warn
from .cells.numbers import unmistakable
from .cells.reader import CellReader, Conventions
from .cluster import Cluster, Local, Pending
from .columns.layout import Layout
from .columns.survey import Survey
from .formats.csv_writer import Verbatim, Write
from .formats.sheet import TEXT_RESULTS, Chunk, Sheet, Typed
from .formats.sources import is_same_file
from .formats.writing import Heading, atomic, open_output
from .formats.xlsx_update import update_workbook
from .lifecycle import lifecycle_columns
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
            with atomic(path, sheet.close) as file:
                update_workbook(file, sheet.worksheet, sheet.header, self.layout, rows)
            return self.tally
        with open_output(path, self._heading(sheet.title if in_place else ()), sheet.close) as write:
            return self.write(write)

    def _heading(self, title: Sequence[str]) -> Heading:
        sources, index = list(self.layout.kept), self.conventions.terms.index
        types = [self.sheet.types[number] if self.sheet.types else None for number in sources]
        types += [None if name in TEXT_RESULTS else np.dtype(np.float64) for name in self.layout.results]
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
        reader, work = CellReader(self._prepared(chunk), self.conventions), []
        reader.faults |= dict.fromkeys(self.survey.remarks(chunk), NOT_A_CONTRACT)
        for positions, batch in read_batches(reader, self.market):
            for rows, _, route, remark, _ in choose_routes(batch, self.settings):
                own, part = positions[rows], batch if isinstance(rows, slice) else batch.take(rows)
                if route is None:
                    reader.faults |= {position: f"row {chunk.rows[position]}: {remark}" for position in own.tolist()}
                    continue
                note_doubts(reader, own, part, self.market, remark)
                work.append((own, part, self._started(chunk, own, part)))
        return _Submitted(chunk, reader.faults, work)

    def _prepared(self, chunk: Chunk) -> Chunk:
        """The cells to read."""
        return chunk

    def _started(self, chunk: Chunk, positions: Array, batch: Batch) -> Pending:
        return self.where.submit(batch)

    def _judged(self, batch: Batch, priced: Columns) -> tuple[Columns, dict[int, str], dict[int, str]]:
        """The results by name, why each row that failed did so, and what to say of the Greeks of others."""
        failed = np.flatnonzero(~priced["converged"]).tolist()
        allowed = allowed_errors(batch, self.settings) if failed else np.empty(0)
        found, conventions = (
            flat_columns(priced, self.layout.results, batch.assets) | chance_columns(priced),
            self.conventions,
        )
        if conventions.lifecycle and conventions.valuation:
            found |= lifecycle_columns(
                batch, conventions.valuation.day, 360 if conventions.day_count == "act/360" else 365
            )
        return (
            found,
            {row: failure_reason(priced["price"][row], priced["error"][row], allowed[row]) for row in failed},
            doubts_by_row(batch, priced) if self.settings.greeks else {},
        )

    def _collect(self, submitted: _Submitted) -> tuple[Chunk, dict[str, Any]]:
        chunk, faults, work = submitted
        results: dict[str, Any] = {name: np.full(len(chunk.rows), np.nan) for name in self.layout.results}
        texts = [name for name in TEXT_RESULTS if name in results and name != "status"]
        results |= {name: np.full(len(chunk.rows), "", dtype=object) for name in texts}
        doubtful: dict[int, str] = {}
        for positions, batch, wait in work:
            found, failures, doubts = self._judged(batch, wait())
            for name, values in found.items():
                results[name][positions] = values
                results[name][positions[list(failures)]] = "" if name in texts else np.nan
            doubtful |= {positions[row]: text for row, text in doubts.items() if row not in failures}
            faults |= {positions[row]: f"row {chunk.rows[positions[row]]}: {why}" for row, why in failures.items()}
        for position in sorted(doubtful):
            warn(f"row {chunk.rows[position]}: {doubtful[position]}", GreeksWarning)
        results |= {name: results[name].tolist() for name in texts} | {"status": [OK] * len(chunk.rows)}
        for position, reason in faults.items():
            results["status"][position] = reason
        others = list(faults.values()).count(NOT_A_CONTRACT)
        self.tally = Tally(self.tally.rows + len(chunk.rows) - others, self.tally.failed + len(faults) - others)
        return chunk, results


def note_doubts(reader: CellReader, positions: Array, batch: Batch, market: MarketFile | None, remark: str) -> None:
    """About rows that will be priced. `remark` is that of their route."""
    notes = reader.conventions.notes
    if remark:
        notes.tell(f"{reader.place(int(positions[0]), None)}: {remark}. Other rows may be alike", remark)
    for report in guards.about_smiles(batch, market and market.smiles):
        notes.tell(report, topic=re.split(r"(?<=: the fit)|(?<=: a level)", report)[0])
    if batch.terms is not None:
        past = np.isin(np.arange(reader.count), positions[guards.past_a_daily_level(batch)])
        reader.doubt(past, None, guards.PAST_A_DAILY_LEVEL)
