"""The compiled CSV paths, against Python's own csv, float and repr."""

import os
import re
import subprocess
import sys

import numpy as np
import pytest
from conftest import ROOT

import fuzz_csv
import gpu_hoc as hoc
from emulation.emulator import fixed_addresses
from gpu_hoc.books.cells.numbers import Marks, parse_number
from gpu_hoc.books.formats import plain

pytestmark = pytest.mark.skipif(plain.library() is None, reason="the CSV paths were not compiled")


def column(cells):
    return plain.Cells("".join(f"{cell}\n" for cell in cells).encode(), len(cells))


def doubles(rng):
    every_size = rng.integers(0, 1 << 64, 20_000, dtype=np.uint64).view(np.float64)
    usual = rng.normal(size=20_000) * 10.0 ** rng.integers(-7, 19, 20_000)
    edges = [0, -0.0, 1, 100, 1e-4, 1e-5, 1e15, 1e16, 2.0**53 + 2, 5e-324, np.nextafter(1e-4, 0), np.nextafter(1e16, 0)]
    return np.concatenate([every_size[np.isfinite(every_size)], usual, usual.round(2), edges])


def test_numbers_are_written_as_repr_does():
    values = np.append(doubles(np.random.default_rng(0)), [np.inf, -np.inf])
    assert plain.write_numbers(values) == list(map(repr, values.tolist()))
    assert plain.write_numbers(np.array([np.nan, 0, 1.5, 0, np.nan])[::2]) == ["", "1.5", ""]


@pytest.mark.parametrize("mark", ".,")
def test_numbers_are_read_to_the_last_bit(mark):
    values = doubles(np.random.default_rng(1))
    cells = [repr(value).replace(".", mark) for value in values.tolist()]
    np.testing.assert_array_equal(plain.read_numbers(column(cells), mark), values)


@pytest.mark.parametrize("mark", ".,")
def test_any_text_is_declined_or_read_as_the_careful_parser_does(mark):
    rng, accepted = np.random.default_rng(2), 0
    pieces = [*"00112345.,.,-+eE% x_", "nan", "inf", "0x", "e999", "9" * 30, "７"]
    for _ in range(4000):
        cell = "".join(rng.choice(pieces, rng.integers(0, 6)))
        if re.match("[-0.,]+[eE][-+]?[0-9]{5}", cell):
            continue  # zero, with a longer exponent than the careful parser takes
        if (found := plain.read_numbers(column([cell]), mark)) is not None:
            np.testing.assert_equal(found[0], parse_number(cell, Marks(mark)), err_msg=cell)
            accepted += 1
    assert 500 < accepted < 3000


def test_blocks_are_declined_or_split_as_csv_does():
    assert fuzz_csv.run(seed=3, rounds=3000) > 300


@pytest.mark.kernels
@pytest.mark.parametrize("planted", [False, True], ids=["as it is", "planted overrun"])
def test_the_fuzzer_under_address_sanitizer(planted, tmp_path):
    source = (ROOT / "gpu_hoc/books/formats/plain.cpp").read_text()
    (tmp_path / "plain.cpp").write_text(
        source.replace("*to++ = '\\n';", "*to++ = '\\n', *to = 0;") if planted else source
    )
    flags = ["-std=c++17", "-O1", "-g", "-shared", "-fPIC", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    subprocess.run(["g++", *flags, tmp_path / "plain.cpp", "-o", tmp_path / "plain.so"], check=True)
    runtime = subprocess.check_output(["g++", "-print-file-name=libasan.so"], text=True).strip()
    # With malloc for every object, the sanitizer knows where each of Python's buffers ends.
    environment = os.environ | {"LD_PRELOAD": runtime, "PYTHONMALLOC": "malloc", "ASAN_OPTIONS": "detect_leaks=0"}
    command = [*fixed_addresses(), sys.executable, fuzz_csv.__file__, "4", "20000", tmp_path / "plain"]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=600)
    assert ("heap-buffer-overflow" in done.stderr, done.returncode != 0) == (planted, planted), done.stderr[-2000:]


def test_a_book_comes_out_the_same_without_them(example, tmp_path, monkeypatch):
    book = ROOT / "examples/book.csv"
    assert plain.split_columns(column(book.read_text("utf-8").splitlines()), ",", len(example[0]))
    hoc.price_book(book, output=tmp_path / "with.csv", tol=1e-3)
    monkeypatch.setattr(plain, "library", lambda: None)
    hoc.price_book(book, output=tmp_path / "without.csv", tol=1e-3)
    assert (tmp_path / "with.csv").read_bytes() == (tmp_path / "without.csv").read_bytes()
