"""Fuzzes the compiled CSV paths against Python's csv module and the careful parser.

usage: fuzz_csv.py SEED ROUNDS [LIBRARY, without its suffix]
"""

import csv
import io
import random
import sys
from collections import Counter
from pathlib import Path

import numpy as np

from gpu_hoc.books.cells.numbers import Marks, parse_number, shown_mark
from gpu_hoc.books.formats import plain, text_reader
from gpu_hoc.support.compiled import load_library

PIECES = [*"0112345.,-+eE% ab\t;|é€\x1a\x0b\x85\u2028\ud800", "250", "9" * 58, '"', "\r", "\n", "\r\n"]
# The csv module refuses a NUL before Python 3.11.
PIECES += ["\0"] * (sys.version_info >= (3, 11))


def random_block(rng, delimiter, width):
    pieces = rng.choice([PIECES, PIECES[:13], [*"0125.", "250"], [*"0125,", "250"]])

    def cell():
        return "".join(rng.choices(pieces, k=rng.choice([0, 1, 1, 2, 3, 5])))

    rows = [[cell() for _ in range(width + (rng.random() < 0.03) * rng.choice([-1, 1, 40]))] for _ in range(3)]
    end = rng.choice(["\n", "\r\n", "\r"])
    return end.join(map(delimiter.join, rows[: rng.randint(1, 3)])) + rng.choice([end, ""])


def check_numbers(cells):
    for mark in ".,":
        if (values := plain.read_numbers(cells, mark)) is not None and not any("e" in c.lower() for c in cells):
            np.testing.assert_array_equal(values, [parse_number(cell, Marks(mark)) for cell in cells])
            assert plain.write_numbers(values) == ["" if value != value else repr(value) for value in values.tolist()]
    if (votes := plain.count_marks(cells)) is not None:
        expected = Counter(map(shown_mark, cells))
        assert votes == {mark: expected[mark] for mark in ".,"}, list(cells)


def run(seed, rounds):
    """Returns how many blocks the compiled path took."""
    rng, taken = random.Random(seed), 0
    for _ in range(rounds):
        delimiter, width = rng.choice(",;\t|"), rng.randint(1, 5)
        block = random_block(rng, delimiter, width)
        if chunks := text_reader._split_plainly(block, 0, width, delimiter):
            rows = list(csv.reader(io.StringIO(block, newline=""), delimiter=delimiter))
            assert [list(row) for row in zip(*chunks[0].columns, strict=True)] == rows, repr(block)
            for cells in chunks[0].columns:
                check_numbers(cells)
            taken += 1
    return taken


if __name__ == "__main__":
    if sys.argv[3:]:
        build = load_library(Path(sys.argv[3]), plain._SIGNATURES)
        plain.library = lambda: build
    count = run(int(sys.argv[1]), int(sys.argv[2]))
    print(f"{count} blocks took the compiled path")
    sys.exit(count == 0)
