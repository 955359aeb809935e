"""Books in memory: a dict of columns, a pandas or polars frame, or an Arrow table."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ...support.checks import Array
from ...support.errors import InputError
from ..columns.layout import Layout
from .sheet import TEXT_RESULTS, Chunk, Sheet, Typed, chunk_rows


def is_table(book: Any) -> bool:
    return isinstance(book, Mapping) or hasattr(book, "columns")


def collected(book: Any) -> Any:
    """A polars lazy frame as a frame, and any other book as it is."""
    return book.collect() if type(book).__name__ == "LazyFrame" else book


def read_table(table: Any) -> Sheet:
    names = _names(table)
    if len(set(names)) < len(names):
        raise InputError(f"the table has duplicates among its columns, {', '.join(map(str, names))[:300]}")
    arrow = _is_arrow(table)
    columns = list(table.columns) if arrow else [_column(table[name]) for name in names]
    sized = [arrow or isinstance(column, list | np.ndarray) for column in columns]
    lengths = {name: len(column) for name, column, many in zip(names, columns, sized, strict=True) if many}
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"{name} {length}" for name, length in lengths.items())
        raise InputError(f"the columns must have one length, but have: {listed}")
    count, size = max(lengths.values(), default=1), chunk_rows(len(names))
    columns = [column if many else [column] * count for column, many in zip(columns, sized, strict=True)]

    def chunks() -> Iterator[Chunk]:
        for first in range(0, count, size):
            parts = [column[first : first + size] for column in columns]
            yield Chunk(range(first, min(first + size, count)), list(map(Typed, parts)) if arrow else parts, {})

    types = [column.type if arrow else getattr(column, "dtype", None) for column in columns]
    return Sheet([str(name) for name in names], chunks, types=types)


def with_results(table: Any, layout: Layout, results: dict[str, Array]) -> Any:
    """A table of the same kind, whose own columns keep their types."""
    names = _names(table)
    kept = {names[n]: names[n] if str(names[n]) == name else name for n, name in layout.kept.items()}
    if isinstance(table, Mapping):
        return {new: table[old] for old, new in kept.items()} | results
    if _is_arrow(table):
        import pyarrow

        types = {name: pyarrow.string() if name in TEXT_RESULTS else pyarrow.float64() for name in results}
        added = [pyarrow.array(values, types[name], from_pandas=True) for name, values in results.items()]
        return type(table).from_arrays([*(table.column(n) for n in layout.kept), *added], names=layout.header)
    if hasattr(table, "assign"):
        return table[list(kept)].rename(columns=kept).assign(**results)
    added = type(table)(
        results | {name: results[name].tolist() for name in TEXT_RESULTS if name in results}, nan_to_null=True
    )
    return table.select(list(kept)).rename(kept).hstack(added)


def _is_arrow(table: Any) -> bool:
    return type(table).__module__.startswith("pyarrow")


def _names(table: Any) -> Sequence[Any]:
    return list(table if isinstance(table, Mapping) else table.column_names if _is_arrow(table) else table.columns)


def _column(values: Any) -> Any:
    """A numeric array, a list, or one value for every row."""
    if isinstance(values, str) or not hasattr(values, "__len__"):
        return values
    if isinstance(values, list | tuple):
        return list(values)
    array = values.get() if hasattr(values, "__cuda_array_interface__") else np.asarray(values)
    if array.dtype.kind in "fiu" and array.ndim == 1:
        return array
    return values.to_list() if hasattr(values, "to_list") else list(array) if array.ndim else array.item()
