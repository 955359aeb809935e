"""Reads and writes Parquet through pyarrow, a batch of rows at a time."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import IO, Any

import numpy as np

from ...support.errors import InputError
from ...support.extras import require
from ..cells.numbers import Marks, parse_column
from .csv_writer import Write, cell_text
from .sheet import Chunk, Sheet, Typed, chunk_rows


def library(purpose: str) -> tuple[Any, Any]:
    return require("pyarrow", "parquet", purpose), require("pyarrow.parquet", "parquet", purpose)


def read_parquet(file: IO[bytes]) -> Sheet:
    pyarrow, parquet = library("reading Parquet")

    @contextmanager
    def reading() -> Iterator[None]:
        try:
            yield
        except (pyarrow.ArrowException, OSError) as error:
            raise InputError(f"the book is a damaged Parquet file ({error})") from None

    with reading():
        source = parquet.ParquetFile(file, buffer_size=1 << 16, pre_buffer=False)
    schema = source.schema_arrow

    def chunks() -> Iterator[Chunk]:
        first = 1
        with reading():
            for batch in source.iter_batches(chunk_rows(len(schema)), use_threads=False):
                yield Chunk(range(first, first + batch.num_rows), list(map(Typed, batch.columns)), {})
                first += batch.num_rows

    return Sheet(list(schema.names), chunks, types=schema.types)


@contextmanager
def parquet_writer(
    file: IO[bytes], header: Sequence[str], types: Sequence[Any], numeric: Mapping[int, Marks]
) -> Iterator[Write]:
    """A column keeps its type if it has one. The `numeric` ones become float64, and the others text."""
    pyarrow, parquet = library("writing Parquet")

    def arrow_type(number: int, given: Any) -> Any:
        if given is None:
            return pyarrow.float64() if number in numeric else pyarrow.string()
        return pyarrow.from_numpy_dtype(given) if isinstance(given, np.dtype) else given

    def array(number: int, cells: Sequence[Any]) -> Any:
        if isinstance(cells, Typed):
            return cells.array
        if types[number] is None and number in numeric:
            cells = parse_column(cells, numeric[number])[0]  # type: ignore[assignment]
        elif types[number] is None:
            cells = [cell_text(cell) or None for cell in cells]
        return pyarrow.array(cells, schema.types[number], from_pandas=True)

    names = [name or f"column{number + 1}" for number, name in enumerate(header)]
    schema = pyarrow.schema([(name, arrow_type(number, types[number])) for number, name in enumerate(names)])
    with parquet.ParquetWriter(file, schema) as writer:
        yield lambda columns: writer.write_table(
            pyarrow.Table.from_arrays([array(*column) for column in enumerate(columns)], schema=schema)
        )
