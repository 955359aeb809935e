"""Results go to standard output, as a table on a terminal and as CSV otherwise; messages to standard error."""

import shutil
import sys
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..books.formats.csv_writer import Write, csv_writer
from ..books.formats.writing import Heading, open_output

# A longer sweep or surface is thinned to about this many rows on a terminal.
_SCREEN_ROWS = 21
_GAP = "  "
_WIDEST_CELL = 24


def say(message: str) -> None:
    print(f"gpu-hoc: {message}", file=sys.stderr, flush=True)


def stdout_writer(header: Sequence[str], keys: int = 1) -> Write:
    """The first `keys` columns tell the rows apart, and start each block of a table that is too wide."""
    if not sys.stdout.isatty():
        return csv_writer(sys.stdout.buffer, header)
    return lambda columns: print(_for_screen(header, columns, keys, shutil.get_terminal_size().columns))


def emit(columns: Mapping[str, Any], path: str | None, thin: bool = False, keys: int = 1) -> None:
    header, values = list(columns), list(columns.values())
    if path:
        types = [None if isinstance(column[0], str) else np.asarray(column).dtype for column in values]
        with open_output(path, Heading(header, types)) as write:
            write(values)
        return
    count = len(values[0])
    thin = thin and sys.stdout.isatty() and count > 2 * _SCREEN_ROWS
    if thin:
        shown = [round(n * (count - 1) / (_SCREEN_ROWS - 1)) for n in range(_SCREEN_ROWS)]
        values = [[column[n] for n in shown] for column in values]
    stdout_writer(header, keys)(values)
    sys.stdout.flush()
    if thin:
        say(f"showing {_SCREEN_ROWS} of {count:,} rows; redirect the output, or use -o FILE, for all")


def table(header: Sequence[str], columns: Sequence[Sequence[Any]]) -> str:
    return _joined([_aligned(name, column) for name, column in zip(header, columns, strict=True)])


def _for_screen(header: Sequence[str], columns: Sequence[Sequence[Any]], keys: int, width: int) -> str:
    """Blocks of columns that each fit the width. The reasons for failed rows follow them."""
    named, reasons = list(zip(header, columns, strict=True)), []
    for number, (name, column) in enumerate(named):
        if name == "status":
            reasons = [textwrap.fill(_show(name, cell), width) for cell in column if cell not in ("ok", "")]
            named[number] = name, [cell if cell in ("ok", "") else "failed" for cell in column]
    aligned = [_aligned(name, column) for name, column in named]
    blocks = [aligned[:keys]]
    for column in aligned[keys:]:
        if len(blocks[-1]) > keys and sum(len(each[0]) + len(_GAP) for each in blocks[-1]) + len(column[0]) > width:
            blocks.append(aligned[:keys])
        blocks[-1].append(column)
    return "\n\n".join([*map(_joined, blocks), *(["\n".join(reasons)] if reasons else [])])


def _aligned(name: str, column: Sequence[Any]) -> list[str]:
    texts = [_show("", name), *(_show(name, cell) for cell in column)]
    texts = [text if len(text) <= _WIDEST_CELL else text[: _WIDEST_CELL - 3] + "..." for text in texts]
    width = max(map(len, texts))
    numbers = len(column) > 0 and isinstance(column[0], int | float)
    return [text.rjust(width) if numbers else text.ljust(width) for text in texts]


def _joined(aligned: Sequence[Sequence[str]]) -> str:
    return "\n".join(_GAP.join(row).rstrip() for row in zip(*aligned, strict=True))


def _show(name: str, cell: Any) -> str:
    if not isinstance(cell, float):
        # A book's text must not steer the terminal.
        text = "" if cell is None else str(cell)
        return "".join(character if character.isprintable() else " " for character in text)
    if cell != cell:
        return ""
    if name.endswith("error"):
        return format(cell, ".1e")
    return format(cell, {"linf": ".2e", "l2": ".2e", "price": "#.8g"}.get(name, ".6g"))
