"""Results go to standard output, as a table on a terminal and as CSV otherwise; messages to standard error."""

import sys
from collections.abc import Mapping, Sequence
from typing import Any

from ..books.writing import Write, csv_writer, open_output

# A longer sweep or surface is thinned to about this many rows on a terminal.
_SCREEN_ROWS = 21


def say(message: str) -> None:
    print(f"gpu-hoc: {message}", file=sys.stderr, flush=True)


def stdout_writer(header: Sequence[str]) -> Write:
    if not sys.stdout.isatty():
        return csv_writer(sys.stdout.buffer, header)
    return lambda columns: print(table(header, columns))


def emit(columns: Mapping[str, Any], path: str | None, thin: bool = False) -> None:
    header, values = list(columns), list(columns.values())
    if path:
        with open_output(path, header) as write:
            write(values)
        return
    count = len(values[0])
    thin = thin and sys.stdout.isatty() and count > 2 * _SCREEN_ROWS
    if thin:
        shown = [round(n * (count - 1) / (_SCREEN_ROWS - 1)) for n in range(_SCREEN_ROWS)]
        values = [[column[n] for n in shown] for column in values]
    stdout_writer(header)(values)
    sys.stdout.flush()
    if thin:
        say(f"showing {_SCREEN_ROWS} of {count:,} rows; redirect the output, or use -o FILE, for all")


def table(header: Sequence[str], columns: Sequence[Sequence[Any]]) -> str:
    aligned = []
    for name, column in zip(header, columns, strict=True):
        texts = [_show("", name), *(_show(name, cell) for cell in column)]
        width = max(map(len, texts))
        numbers = len(column) > 0 and isinstance(column[0], int | float)
        aligned.append([text.rjust(width) if numbers else text.ljust(width) for text in texts])
    return "\n".join("  ".join(row).rstrip() for row in zip(*aligned, strict=True))


def _show(name: str, cell: Any) -> str:
    if not isinstance(cell, float):
        # A book's text must not steer the terminal.
        return "".join(character if character.isprintable() else " " for character in str(cell))
    if cell != cell:
        return ""
    return format(cell, {"error": ".1e", "linf": ".2e", "l2": ".2e", "price": "#.8g"}.get(name, ".6g"))
