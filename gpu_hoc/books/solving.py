"""A book whose rows are each solved for one term."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..api.implied import REASONS, solve_batch
from ..api.roots import Outcome
from ..engine.batch import Batch
from ..engine.result import Columns
from ..engine.settings import Settings
from ..support.checks import Array
from ..support.errors import InputError
from ..support.progress import progress_bar
from .cells.numbers import CellError, Marks, has_fraction_sign, parse_number
from .cluster import Local, Pending
from .columns.layout import Layout, beside_results
from .columns.names import normalise
from .formats.sheet import Chunk, is_blank
from .opening import Reading, Sources, opened
from .run import Run

_RESULTS = ["value", "error", "status"]
# What an empty cell of the unknown starts from. Any other term starts at zero.
_GUESSES = {"knockin": "70%", "calllevel": "100%", "putstrike": "100%", "maturity": "1"}


@dataclass
class Solving(Run):
    term: str = ""
    price: str = ""  # a number, a percentage of the scale, or a column

    def _prepared(self, chunk: Chunk) -> Chunk:
        """The unknown's own cell may be empty."""
        columns = list(chunk.columns)
        for number, name in enumerate(map(normalise, self.sheet.header)):
            if name == normalise(self.term):
                columns[number] = [_GUESSES.get(name, "0") if is_blank(cell) else cell for cell in columns[number]]
        return Chunk(chunk.rows, columns, chunk.faults)

    def _started(self, chunk: Chunk, positions: Array, batch: Batch) -> Pending:
        def solved() -> Columns:
            try:
                roots = solve_batch(batch, self.term, self._prices(chunk, positions, batch), self.settings)
                reasons = [REASONS.get(outcome, "").format(self.term) for outcome in roots.outcome.tolist()]
            except InputError as error:
                if len(batch) > 1:
                    each = [
                        self._started(chunk, positions[[n]], batch.take(np.array([n])))() for n in range(len(batch))
                    ]
                    return {name: np.concatenate([one[name] for one in each]) for name in each[0]}
                return {"value": np.full(1, np.nan), "error": np.full(1, np.nan), "reason": np.array([str(error)])}
            self.where.advance(len(batch))
            found = roots.outcome == Outcome.FOUND
            return {"value": np.where(found, roots.x, np.nan), "error": roots.error, "reason": np.array(reasons)}

        return solved

    def _judged(self, batch: Batch, found: Columns) -> tuple[Columns, dict[int, str], dict[int, str]]:
        failures = {row: reason for row, reason in enumerate(found["reason"].tolist()) if reason}
        return {name: found[name] for name in _RESULTS[:2]}, failures, {}

    def _prices(self, chunk: Chunk, positions: Array, batch: Batch) -> Array:
        keys = list(map(normalise, self.sheet.header))
        column = chunk.columns[keys.index(normalise(self.price))] if _names_a_column(self.price) else None
        cells = [self.price if column is None else column[position] for position in positions.tolist()]
        marks = Marks(".") if column is None else Marks(None, self.sheet.points_by_default)
        try:
            prices = np.array([parse_number(cell, marks) for cell in cells])
        except CellError as error:
            raise InputError(f"the price is {cells[0]!r}: {error}") from None
        if not np.isfinite(prices).all():
            raise InputError(f"column {self.price} is empty: this row needs a price")
        return prices * np.where(list(map(has_fraction_sign, cells)), batch.scale, 1)


def _names_a_column(price: str) -> bool:
    try:
        return not np.isfinite(parse_number(price, Marks(".")))
    except CellError:
        return True


@contextmanager
def start_solving(
    book: Any, reading: Reading, sources: Sources, settings: Settings, term: str, price: str, progress: bool
) -> Iterator[Run]:
    with opened(book, reading, sources) as (sheet, survey, conventions, file), progress_bar(progress, None) as advance:
        if _names_a_column(price) and normalise(price) not in map(normalise, sheet.header):
            raise InputError(
                f"--price is {price!r}: give an amount, a percentage of the notional, or a column of the book"
            )
        layout = Layout(
            beside_results(sheet.header, dict(enumerate(sheet.header)), _RESULTS, conventions.notes), _RESULTS
        )
        yield Solving(
            book, sheet, survey, conventions, layout, settings, Local(settings, advance), file, term=term, price=price
        )
