"""One contract out of a book, for a sweep or a surface."""

from typing import Any

from ..api.surfaces import Names
from ..engine.batch import Batch
from ..support.errors import InputError
from .cells.reader import CellReader
from .columns.names import normalise
from .formats.sheet import Chunk, is_blank
from .opening import Reading, Sources, opened
from .quotes.market_lines import asset_key
from .rows import read_batches


def read_row(
    book: Any, reading: Reading, sources: Sources, row: int | None, name: str | None, any_correlation: bool
) -> tuple[Batch, Names]:
    """The row of that number, or the one whose id is `name`, or else the book's only contract."""
    with opened(book, reading, sources) as (sheet, survey, conventions, file):
        ids = [number for number, column in enumerate(sheet.header) if normalise(column) == "id"]
        if name is not None and not ids:
            raise InputError("the book has no column id: choose the contract with --row")
        found: list[Chunk] = []
        for chunk in sheet.chunks():
            remarks = set(survey.remarks(chunk))
            for at, number in enumerate(chunk.rows):
                named = name is None or asset_key(chunk.columns[ids[0]][at]) == asset_key(name)
                if named and row in (None, number) and at not in remarks and len(found) < 2:
                    faults = {0: chunk.faults[at]} if at in chunk.faults else {}
                    found.append(Chunk([number], [[cells[at]] for cells in chunk.columns], faults))
        if len(found) != 1:
            which = f" with id {name!r}" * (name is not None) + f" in row {row}" * (row is not None)
            raise InputError(
                f"the book has {'several contracts' if found else 'no contract'}{which}: choose one with --id, or with "
                "--row, which counts the header as a spreadsheet does"
            )
        reader = CellReader(found[0], conventions)
        for _, batch in read_batches(reader, file, any_correlation):
            columns = (reader.cells(f"asset{k + 1}") for k in range(batch.assets))
            assets = tuple(str(cells[0]).strip() for cells in columns if cells is not None and not is_blank(cells[0]))
            trade = str(found[0].columns[ids[0]][0]).strip() if ids else ""
            return batch, Names(trade, assets * (len(assets) == batch.assets))
        raise InputError(reader.faults[0])
