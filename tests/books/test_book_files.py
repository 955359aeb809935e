"""Workbooks, Parquet, gzip and files of other kinds; and that nothing in a book is lost. Through the command."""

import bz2
import datetime
import gzip
import io
import lzma
import zipfile

import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from openpyxl.chart import BarChart, Reference
from openpyxl.styles import Font

import gpu_hoc as hoc
from commands import CALL, HEADER, gpu_hoc, price, workbook_bytes
from references import american
from test_book_meaning import book, call

NAMES, ROW = HEADER.split(","), ["A", "call", 100, 1, 0.05, 100, 0.25, 1]


def zipped(parts):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, data in parts.items():
            archive.writestr(name, data)
    return buffer.getvalue()


def parts_of(data):
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def with_stored_value(data, value, calculated):
    """As a program writes a formula's value, which openpyxl cannot."""
    parts = {name: xml.replace(b"<v />", b"<v>%b</v>" % value) for name, xml in parts_of(data).items()}
    if calculated:
        parts["xl/workbook.xml"] = parts["xl/workbook.xml"].replace(b'fullCalcOnLoad="1"', b"")
    return zipped(parts)


def test_formulas_are_trusted_once_calculated():
    data = workbook_bytes([[*NAMES, "dividend1"], [*ROW, "=0.06/2"]])
    for never in (data, with_stored_value(data, b"0", calculated=False)):
        assert "'=0.06/2': the formula was never calculated" in price(never)["status"][0]
    for value in (0, 0.03):
        done = price(with_stored_value(data, b"%g" % value, calculated=True))
        assert (done.prices, done.err) == ([call(dividend=value)], "")
    stale = price(with_stored_value(data, b"0.03", calculated=False))
    assert stale.prices == [call(dividend=0.03)] and "cell I2" in stale.err and "out of date" in stale.err


def test_a_merged_cell_holds_in_each_row():
    def edit(workbook):
        for cells in ("A1:J1", "I3:I4", "J3:J5"):
            workbook.active.merge_cells(cells)

    put = ["A", "put", *ROW[2:]]
    done = price(
        workbook_bytes([["Title"], [*NAMES, "exercise", "dividend1"], [*put, "american", 0.01], put, ROW], edit)
    )
    early = pytest.approx(american("put", 100, 100, 0.25, 0.05, 0.01, 1), abs=1e-3)
    assert done.prices == [early, early, call(dividend=0.01)]


@pytest.mark.parametrize(
    ("cell", "value", "code"),
    [("G2", 25, '0.00" %"'), ("G2", 25, r"0\%"), ("G2", 25, '0" pct";[Red]-0'), ("G2", 0.25, "0.0%"),
     ("G2", 0.25, "0.00_%"), ("E2", 500, '0" bp"'), ("D2", 12, '0"M"'), ("C2", 100, '#,##0.0,,"M"')],
)  # fmt: skip
def test_a_number_means_what_its_format_shows(cell, value, code):
    def edit(workbook):
        workbook.active[cell], workbook.active[cell].number_format = value, code

    assert price(workbook_bytes([NAMES, ROW], edit)).prices == [call()]


@pytest.mark.parametrize("state", ["hidden", "veryHidden"])
def test_a_visible_sheet_comes_first(state):
    def edit(workbook):
        old = workbook.create_sheet("old")
        old.append(NAMES), old.append(["B", "call", 90, *ROW[3:]])
        old.sheet_state = state

    both = price(workbook_bytes([NAMES, ROW], edit))
    assert both.prices == [call()] and "not 'old' (hidden)" in both.err
    data = workbook_bytes([["Type", "K", "T", "rate", "spot", "vol"], ["put", 1, 1, 0, 1, 0.2]], edit)
    hidden = price(data)
    assert hidden.prices == [call(90)] and "hidden sheet 'old'" in hidden.err
    assert "sheet 'Sheet' has 'Type, K, T, rate, spot, vol', which lacks strike, maturity or expiry" in hidden.err
    assert price(data, "--strict").status == 2 and price(data, "--strict", "--sheet", "old").status == 0


def test_a_remark_beside_the_table_is_kept():
    done = price(workbook_bytes([NAMES, ROW, [*ROW, None, "checked"], [None] * 9 + ["twice"]]))
    assert (done.status, done.prices, done["column10"]) == (0, [call(), call(), None], ["", "checked", "twice"])


def test_a_workbook_priced_in_place_only_gains_results(tmp_path):
    def edit(workbook):
        other, chart = workbook.create_sheet("market"), BarChart()
        other.append(["precious", "=Sheet!C4"])
        chart.add_data(Reference(other, 2, 1))
        other.add_chart(chart)
        workbook.active["A1"].font = Font(bold=True)

    rows = [["Title"], [], [*NAMES, "Price"], ["A", "call", "=50*2", *ROW[3:], 12], [], ["<B>", "a<b", *ROW[2:]]]
    path, before = tmp_path / "book.xlsx", with_stored_value(workbook_bytes(rows, edit), b"100", calculated=True)
    path.write_bytes(before)
    (tmp_path / "link.xlsx").symlink_to(path)
    for flags in (["--greeks"], ["--greeks"], []):
        assert price(path, "-o", tmp_path / "link.xlsx", *flags).status == 1
    changed = [name for name, xml in parts_of(path.read_bytes()).items() if xml != parts_of(before)[name]]
    assert changed == ["xl/worksheets/sheet1.xml"] and set(parts_of(before)) == set(parts_of(path.read_bytes()))
    sheet = openpyxl.load_workbook(path)["Sheet"]
    assert sheet["A1"].font.bold and sheet["C4"].value == "=50*2" and "'a<b'" in sheet["L6"].value
    assert [cell.value for cell in sheet[3][8:] if cell.value] == ["input_Price", "price", "error", "status"]
    assert (sheet["I4"].value, sheet["J4"].value, sheet["M4"].value) == (12, call(), None)


def test_a_csv_priced_in_place_keeps_its_title(tmp_path):
    (path := tmp_path / "book.csv").write_text("# exported\n" + book(CALL))
    price(path, "-o", path)
    assert path.read_text().startswith(f"# exported\n{HEADER},price") and price(path).prices == [call()]


@pytest.mark.parametrize("names", ["Price,Status,Error,Theta", "price,error,status,theta"])
@pytest.mark.parametrize("cells", ["12.1,Live,none,3", "12.1,0.1,Live,3", "12.1,,,3"])
def test_the_users_own_result_columns_are_kept(names, cells):
    text = book(f"{CALL},{cells}", header=f"{HEADER},{names}")
    done = price(text)
    assert [done[f"input_{name}"][0] for name in names.split(",")] == cells.split(",") and done.prices == [call()]
    assert price(done.out).out == done.out
    with pytest.warns(hoc.InputWarning):
        frame = hoc.price_book(pd.read_csv(io.StringIO(text)))
    assert list(frame.columns) == list(done.rows[0])


def test_a_column_added_to_an_output_is_kept():
    header, row = price(book(CALL)).out.splitlines()
    assert price(book(f"{row},3", header=f"{header},theta"))["input_theta"] == ["3"]


def test_parquet_keeps_its_types(tmp_path):
    columns = {name: [value, value] for name, value in zip(NAMES, ROW, strict=True) if name != "maturity"}
    table = pa.table(
        columns | {"expiry": [datetime.date(2028, 1, 1), None], "lot": [2**60 + 1, None], "tags": [["a"], []]}
    )
    pq.write_table(table, path := tmp_path / "book.parquet")
    for _ in range(2):
        assert price(path, "-o", path, "--valuation-date", "2027-01-01").status == 1
    found = pq.read_table(path)
    assert found.select(table.column_names).equals(table) and found.column_names[-4] == "tags"
    assert found["price"].to_pylist() == [call(), None] and "row 2, column expiry" in found["status"][1].as_py()
    assert price(path, "--valuation-date", "2027-01-01")["lot"] == [str(2**60 + 1), ""]


@pytest.mark.parametrize("suffix", ["parquet", "csv.gz"])
def test_csv_to_another_format_and_back(tmp_path, suffix):
    text = book("007;call;1.250,5;6M;5%;1.300;0,25;1", header=HEADER.replace(",", ";"))
    out = tmp_path / f"out.{suffix}"
    assert price(text, "-o", out).status == 0
    again = price(out)
    assert (again["id"], again.prices) == (["007"], [call(1250.5, 0.5, spot=1300)])
    if suffix == "parquet":
        assert pq.read_table(out)["strike"].to_pylist() == [1250.5]
    else:
        assert gzip.decompress(out.read_bytes()).decode() == price(text).out


def test_a_sweep_may_be_parquet(tmp_path):
    gpu_hoc("sweep", "--count", 3, "-o", tmp_path / "sweep.parquet")
    assert pq.read_table(tmp_path / "sweep.parquet")["correlation"].to_pylist() == [-0.9, 0, 0.9]


KINDS = {
    "a PDF": b"%PDF-1.7\n\xe2\xe3",
    "JSON": b'[{"kind": "call", "strike": 100}]',
    "an HTML page": b"<html><table><tr><td>kind</td></tr></table></html>",
    "an XML file": b'<?xml version="1.0"?>\n<Workbook/>',
    "an OpenDocument": zipped({"content.xml": ""}),
    "a binary xlsb": zipped({"[Content_Types].xml": "", "xl/workbook.bin": ""}),
    "a zip archive": zipped({"book.csv": book(CALL)}),
    "a bzip2": bz2.compress(b"kind"),
    "an xz": lzma.compress(b"kind"),
    "an Arrow": b"ARROW1\0\0\xff",
    "a damaged Parquet": b"PAR1\x15",
    "a damaged gzip": gzip.compress(book(*[CALL] * 9).encode())[:-9],
}


@pytest.mark.parametrize("name", KINDS)
def test_a_file_of_another_kind_is_named(name):
    done = price(KINDS[name])
    assert (done.status, done.out) == (2, "") and f"the book is {name}" in done.err and "encoding" not in done.err
