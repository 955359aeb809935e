"""Books as people save them."""

import csv
import datetime
import gzip
import io
import re
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pytest
from conftest import ROOT

import gpu_hoc as hoc
from commands import as_text, price, workbook_bytes
from gpu_hoc.books import limits
from references import Terms, european

ROW = {
    "id": "a", "kind": "put", "strike": "10", "maturity": "1", "rate": "0.05", "spot1": "10", "spot2": "10",
    "vol1": "0.25", "vol2": "0.35", "weight1": "0.35", "weight2": "0.65", "corr12": "0.3",
}  # fmt: skip
TODAY = ("--valuation-date", "2027-01-01")


def price_bytes(data, *flags):
    return price(data, "--tol", 1e-3, *flags)


def book_of(*changes):
    """One row for each dict of changes to ROW; None removes a column."""
    names = [
        name for name in {**ROW, **{k: v for c in changes for k, v in c.items()}} if changes[0].get(name, 1) is not None
    ]
    return as_text([names, *([(ROW | c).get(n) for n in names] for c in changes)])


def price_rows(*changes, flags=()):
    return price_bytes(book_of(*changes), *flags)


def in_python(data, **settings):
    return hoc.price_book(io.BytesIO(data.encode() if isinstance(data, str) else data), tol=1e-3, **settings)


def numbers(rows, spell, columns=None):
    chosen = [n >= 6 and (columns is None or name.startswith(columns)) for n, name in enumerate(rows[0])]
    return [rows[0], *([spell(c) if c and on else c for c, on in zip(row, chosen, strict=True)] for row in rows[1:])]


def german(cell):
    return f"{float(cell):,}".translate(str.maketrans(",.", ".,"))


VARIANTS = {
    **{
        name: (lambda rows, name=name: as_text(rows).encode(name))
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    "tabs": lambda rows: as_text(rows, delimiter="\t"),
    "old mac line ends": lambda rows: as_text(rows, lineterminator="\r"),
    "all quoted": lambda rows: as_text(rows, quoting=csv.QUOTE_ALL),
    "german": lambda rows: as_text(numbers(rows, german), delimiter=";"),
    "decimal commas in quotes": lambda rows: as_text(numbers(rows, german)),
    "thousands": lambda rows: as_text(numbers(rows, lambda c: f"{float(c):,}".removesuffix(".0"))),
    "swiss": lambda rows: as_text(numbers(rows, lambda c: f"{float(c):,}".replace(",", "’"))),
    "percent": lambda rows: as_text(numbers(rows, lambda c: f"{100 * float(c):.6g}%", ("vol", "rate", "div"))),
    "percent in the header": lambda rows: as_text(numbers(rows, lambda c: f"{100 * float(c):.6g}", "rate")).replace(
        "rate", "Rate (%)"
    ),
    "brackets": lambda rows: as_text(numbers(rows, lambda c: f"({c[1:]})" if c[0] == "-" else c)),
    "case and spacing": lambda rows: as_text(
        [
            [n[:4].title() + " " + n[4:] for n in rows[0]],
            *([*r[:2], *(f" {c.upper()}" for c in r[2:])] for r in rows[1:]),
        ]
    ),
    "title and empty rows": lambda rows: as_text([["Book, as of today"], [], rows[0], [""] * 24, *rows[1:], []]),
    "sep line": lambda rows: "sep=;\n" + as_text(rows, delimiter=";"),
    "short rows": lambda rows: "\n".join(line.rstrip(",") for line in as_text(rows).splitlines()),
    "bars": lambda rows: as_text(rows, delimiter="|"),
    "trailing minus": lambda rows: as_text(numbers(rows, lambda c: f"{c[1:]}-" if c[0] == "-" else c)),
    "exponents": lambda rows: as_text(numbers(rows, lambda c: f"{float(c):.8E}")),
    "currency signs": lambda rows: as_text(numbers(rows, lambda c: f"{c} €", ("strike", "spot"))),
    "basis points": lambda rows: as_text(numbers(rows, lambda c: f"{1e4 * float(c):.6g}bp", ("rate", "div"))),
    "gzip": lambda rows: gzip.compress(as_text(rows).encode("utf-16")),
    "xlsx of text": workbook_bytes,
    "xlsx with a title": lambda rows: workbook_bytes([["Book"], [], *numbers(rows, float)]),
}


@pytest.fixture(scope="module")
def clean():
    return hoc.price_book(ROOT / "examples/book.csv", tol=1e-3)


@pytest.mark.parametrize("name", VARIANTS)
def test_a_variant_gives_the_clean_prices(name, example, clean):
    found = price_bytes(VARIANTS[name](example))
    assert (found.status, found["status"]) == (0, ["ok"] * 8)
    np.testing.assert_allclose(found.prices, clean["price"], rtol=1e-12)
    assert [list(row.values())[:2] for row in found.rows] == [row[:2] for row in example[1:]]


def test_the_first_format_still_opens():
    """tests/data/book-v1.csv is frozen: every later release must price it."""
    found = price(ROOT / "tests/data/book-v1.csv", "--valuation-date", "2026-01-01", "--strict")
    np.testing.assert_allclose(found.prices, np.array(found["expected"], dtype=float), rtol=2e-4)


def test_columns_mean_what_they_say():
    found = price_rows({"dividend1": "0.02", "dividend2": "0.04", "spot2": "11"})
    terms = Terms(rate=0.05, dividend=(0.02, 0.04), spot=(10, 11))
    assert abs(found.prices[0] - european(terms)) <= float(found["error"][0])


SPELLINGS = [
    "2027-03-15",
    "2027/3/15",
    "20270315",
    "15.03.2027",
    "15/03/2027",
    "03/15/2027",
    "3/15/27",
    "15-Mar-27",
    "15MAR2027",
    "March 15th, 2027",
    "Mon, 15 March 2027",
    "2027-03-15T00:00:00Z",
    "3/15/2027 12:00 AM",
]


def test_expiry_spellings():
    found = price_rows(*({"maturity": "", "expiry": e} for e in SPELLINGS), {"maturity": repr(73 / 365)}, flags=TODAY)
    assert found.status == 0 and len(set(found.prices)) == 1 and len(found.rows) == len(SPELLINGS) + 1


BAD_ROWS = [
    ({"vol1": "25"}, "column vol1 is '25': it is ambiguous; write 25% or 0.25"),
    ({"rate": "5"}, "column rate is '5': it is ambiguous"),
    ({"maturity": "", "expiry": "03/04/2027"}, "column expiry is '03/04/2027': the order"),
    ({"maturity": "", "expiry": "2027-02-30"}, "no such day"),
    ({"maturity": "", "expiry": "2020-01-01"}, "before the valuation date"),
    ({"expiry": "2029-01-01"}, "disagrees with maturity"),
    ({"strike": "10,5"}, "decimal mark is '.'"),
    ({"strike": "ten"}, "column strike is 'ten': write a number"),
    ({"strike": "inf"}, "column strike is 'inf'"),
    ({"strike": "1e999"}, "finite"),
    ({"spot2": ""}, "column spot2 is empty"),
    ({"vol2": "-0.1"}, "not negative"),
    ({"corr12": "1.2"}, "between -1 and 1"),
    ({"dividend1": "#N/A"}, "column dividend1 is '#N/A'"),
    ({"weight3": "0.2"}, "column spot3 is empty"),
    ({"kind": "straddle"}, "write call or put"),
    ({"payoff": "spread"}, "only a basket takes weights"),
    ({"exercise": "bermudan"}, "column exercise_count"),
    ({"exercise": "bermudan", "exercise_count": "20000"}, "from 1 to 10,000"),
    ({"exercise_count": "4"}, "needs bermudan"),
    ({"maturity": "5000"}, "column maturity is '5000': it is read as years"),
    ({"maturity": "50", "vol1": "2"}, "column vol1"),
    ({"spot3": "9", "vol3": "0.2", "weight3": "1", "corr13": "0.9", "corr23": "-0.9"}, "smallest eigenvalue -"),
    ({"maturity": "", "expiry": "46450"}, "format it as a date"),
    ({"maturity": "46738"}, "column maturity is '46738': it looks like a date"),
    ({"maturity": "20271217", "vol1": "0", "vol2": "0", "rate": "0"}, "it looks like a date"),
]


def test_a_bad_row_gets_its_reason_and_the_rest_are_priced():
    found = price_rows({}, *(change for change, _ in BAD_ROWS), {}, flags=TODAY)
    assert found.status == 1 and found.prices[0] == found.prices[-1] > 0
    for number, (row, (_, message)) in enumerate(zip(found.rows[1:-1], BAD_ROWS, strict=True), 3):
        assert row["price"] == "" and row["status"].startswith(f"row {number}, ") and message in row["status"]


def test_options_settle_ambiguities():
    dated = {"maturity": None, "expiry": "03/04/2027"}
    march, april = (price_rows(dated, flags=(*TODAY, "--date-order", o)).prices for o in ("mdy", "dmy"))
    assert march < april
    text = "kind;strike;maturity;rate;spot1;vol1;weight1\nput;1,250;0;5%;1;20%;1\n"
    assert "--decimal" in price_bytes(text)["status"][0]
    assert [price_bytes(text, "--decimal", mark).prices[0] for mark in ("comma", "point")] == [0.25, 1249]
    russian = as_text([list(ROW), ["Москва", *list(ROW.values())[1:]]]).encode("cp1251")
    assert price_bytes(russian, "--encoding", "cp1251")["id"] == ["Москва"]
    assert price_rows({"vol1": "350%"})["status"][0] == "ok"


@pytest.mark.parametrize(
    "name",
    [
        "divident1",
        "Dividend",
        "dividend21",
        "excercise",
        "pay-of",
        "spot21",
        "corr21",
        "stirke",
    ],
)
def test_a_near_miss_is_reported(name):
    refused = price_rows({name: "0.02"})
    assert refused.status == 2 and re.search(f"column '{name}'.*nearly matches", refused.err)
    assert in_python(book_of({name: "0.02"}), keep=[name], strict=True)[name] == ["0.02"]


def test_ordinary_extra_columns_pass():
    extras = dict.fromkeys(
        ["date", "trade", "strike_ccy", "division", "volume", "notional", "name1", "exercised_by"], "x"
    )
    found = price_rows(extras)
    assert (found["status"], found.err) == (["ok"], "")


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("", "empty"),
        ("a,b\n1,2\n", "no header"),
        ("Positions\nStrike;K;T;sigma\n1;2;3;4\n", "nearest is row 2, 'Strike, K, T, sigma', which lacks kind, rate"),
        ("\n" * 100 + book_of({}), "no header in the first 100 rows"),
        (bytes(range(256)) * 4, "binary file"),
        (b"\xd0\xcf\x11\xe0", "old xls"),
        (b"PK\x03\x04 broken", "not a readable xlsx"),
        (",".join([*ROW, "Spot 1"]), "duplicates"),
        (",".join(ROW).replace("rate,", ""), "no column rate"),
        (",".join(ROW).replace("maturity", "expiry"), "--valuation-date"),
        (",".join([*ROW, *(f"x{n}" for n in range(1000))]), "may have 1,000"),
        (",".join(ROW) + "\n" + "x" * 40_000, "a cell may hold 32,767"),
        (",".join(ROW) + "\n" + "x" * (2 << 20), "line is longer"),
        (",".join(ROW) + '\n"' + (",".join(ROW.values()) + "\n") * 3, "row 2 opens a quote"),
    ],
    ids=lambda value: repr(value)[-20:],
)
def test_an_unusable_book(data, message):
    refused = price_bytes(data)
    assert (refused.status, refused.out) == (2, "") and re.search(message, refused.err)


@pytest.mark.parametrize("size", [1, 57, 58, 59, 200])
def test_blocks_may_end_anywhere(size, monkeypatch):
    monkeypatch.setattr(limits, "CHUNK_CHARACTERS", size)
    ids = ["a", "b", "two\r\nlines", "c", "d", 'say "e"', "f", "g"]
    found = in_python(book_of(*({"id": name} for name in ids), {"id": "bad", "kind": "?"}))
    assert found["id"] == [*ids, "bad"] and list(found["status"][:-1]) == ["ok"] * 8
    assert found["status"][-1].startswith("row 11, ")


def test_a_long_row_keeps_its_cells():
    found = price_bytes(as_text([list(ROW), [*ROW.values(), "stray"]]))
    assert "13 cells" in found["status"][0] and found["corr12"] == ["0.3, stray"]


def test_workbook_cells():
    def edit(book):
        book.create_sheet("notes", 0).append(["nothing here"])
        sheet = book.worksheets[1]
        sheet["A2"], sheet["A2"].number_format = 7, "000"
        sheet["H2"], sheet["H2"].number_format = 3.5, "0%"
        sheet["D2"], sheet["M2"], sheet["N3"] = None, datetime.datetime(2028, 1, 1), "=1/50"

    rows = [[*ROW, "expiry", "dividend1"], list(ROW.values()), list(ROW.values())]
    found = price_bytes(workbook_bytes(rows, edit), *TODAY)
    assert found["id"][0] == "007" and found["price"][0] == price_rows({"vol1": "350%"})["price"][0]
    assert "column dividend1 is '=1/50'" in found["status"][1]


def test_two_books_in_a_workbook_need_a_choice():
    data = workbook_bytes([list(ROW), list(ROW.values())], lambda book: book.copy_worksheet(book.active))
    assert "--sheet" in price_bytes(data).err
    assert price_bytes(data, "--sheet", "Sheet Copy")["status"][0] == "ok"


def test_a_workbook_that_unpacks_to_too_much():
    buffer = io.BytesIO(workbook_bytes([list(ROW)]))
    with zipfile.ZipFile(buffer, "a", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/media/image9.png", bytes(257 << 20))
    assert "unpacks to 257 MiB" in price_bytes(buffer.getvalue()).err


@pytest.mark.parametrize("read", [pd.read_csv, pl.read_csv, lambda path: pd.read_csv(path).to_dict("list")])
def test_tables(read, clean):
    table = read(ROOT / "examples/book.csv")
    found = hoc.price_book(table, tol=1e-3)
    assert type(found) is type(table) and list(found["desk"]) == clean["desk"]
    np.testing.assert_allclose(found["price"], clean["price"], rtol=1e-12)
    again = hoc.price_book(found, tol=1e-3)
    assert list(getattr(again, "columns", again)) == list(clean)


def test_arrow_tables_and_lazy_frames(clean):
    frame = pl.read_csv(ROOT / "examples/book.csv")
    table, lazily = (hoc.price_book(book, tol=1e-3) for book in (frame.to_arrow(), frame.lazy()))
    assert table.schema.types[: frame.width] == frame.to_arrow().schema.types and table.column_names == list(clean)
    assert table["price"].to_pylist() == lazily["price"].to_list() == clean["price"].tolist()
    assert hoc.price_book(table, tol=1e-3).equals(table)


def test_a_dict_may_hold_single_values():
    found = hoc.price_book(ROW | {"strike": np.array([9, np.nan, 11])})
    assert found["price"][0] < found["price"][2] and found["status"][1].startswith("row 1, column strike")
