"""Market files, through read_market and through books that name their assets."""

import csv

import numpy as np
import pytest
from conftest import ROOT

import gpu_hoc as hoc
from commands import as_text, gpu_hoc, price, workbook_bytes
from references import black

FROZEN, TODAY = ROOT / "tests/data/market-v1.csv", ("--valuation-date", "2026-01-01")
HEADER = "field,asset,other,time,strike,value\n"
TWO = HEADER + "rate,,,,,0.03\nspot,A,,,,100\nvol,A,,,,0.2\nspot,B,,,,90\ncorrelation,A,B,,,0.5\n"
B_VOL = "vol,B,,,,0.3\n"
BOOK = "kind,payoff,strike,maturity,asset1,asset2\ncall,,100,1,A,\ncall,max,100,1,A,B\n"


def frozen_market(*names):
    """What tests/data/market-v1.csv says."""
    smile = hoc.Smile([1] * 5, [70, 80, 92, 105, 120], [0.25, 0.23, 0.21, 0.2, 0.197])
    assets = {
        "A": (100, hoc.Curve([0.5, 2], [0.3, 0.26]), 0.01, hoc.Dividends([0.4, 0.9], [1.2, 0], [0, 0.02]), None),
        "B": (92, smile, hoc.Curve([0.5, 1.5], [0.02, 0.025]), None, None),
        "C": (50, 0.2, 0.0, None, hoc.Quanto(0.01, 0.1, -0.3)),
    }
    places, matrix = ["ABC".index(name) for name in names], np.array([[1, 0.5, 0.3], [0.5, 1, 0.4], [0.3, 0.4, 1]])
    each = map(list, zip(*map(assets.get, names), strict=True))
    fields = dict(zip(("spot", "vol", "dividend", "discrete_dividends", "quanto"), each, strict=True))
    return hoc.Market(rate=hoc.Curve([0.5, 2], [0.03, 0.035]), correlation_matrix=matrix[places][:, places], **fields)


@pytest.fixture
def saved(tmp_path):
    def save(content, name="market.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


def test_the_first_format_still_opens():
    """tests/data/market-v1.csv is frozen: every later release must read it."""
    put = hoc.Option(hoc.Basket([1, 0.5, 0.7]), "put", strike=170, maturity=1)
    read = hoc.read_market(FROZEN, ["C", "a", "B"], valuation_date="2026-01-01", strict=True)
    found, expected = (hoc.price(put, market, points=33).price for market in (read, frozen_market(*"CAB")))
    assert found == pytest.approx(expected, rel=1e-12)


def test_a_filled_cell_overrides_the_file(saved):
    book = "kind,strike,maturity,asset1,spot1,vol1,rate\ncall,100,1,A,,,\ncall,100,1,A,110,0.4,0\ncall,100,1,,95,0.1,\n"
    growth, found = np.exp(0.03), price(book, "--market", saved(TWO), "--strict")
    expected = [
        black(100 * growth, 100, 0.2, 1) / growth,
        black(110, 100, 0.4, 1),
        black(95 * growth, 100, 0.1, 1) / growth,
    ]
    np.testing.assert_allclose(found.prices, expected, atol=1e-4)


@pytest.mark.parametrize(
    ("market", "words"),
    [
        (TWO, "no vol for B"),
        (TWO.replace("correlation,A,B,,,0.5\n", "") + B_VOL, "no correlation for A and B"),
        (TWO + B_VOL + B_VOL, "row 8: it is a duplicate of row 7"),
        (TWO + B_VOL + "correlation,B,A,,,0.6\n", "row 8: row 6 gives this pair another correlation"),
        (TWO + "vol,B,,2,,0.2\nvol,B,,1,,0.4\n", "row 7: vol: the forward variance is negative from time 1 to 2"),
        (TWO + "vol,B,,1,90,0.3\nvol,B,,1,90,0.31\n", "row 8: it is a duplicate of row 7"),
        (TWO + B_VOL + "vol,B,,1,,0.3\n", "row 8: it gives vol as a curve"),
        (TWO + "vol,B,,,,30\n", "row 7, column value is '30': it is ambiguous"),
        (TWO + "vol,B,,1,95%,0.3\n", "row 7, column strike is '95%'"),
        (TWO + B_VOL + "fx_vol,B,,,,0.1\n", "row 8: a quanto also needs foreign_rate and fx_correlation"),
        (TWO + B_VOL + "divident,B,,,,0.01\n", "row 8, column field is 'divident'"),
        (TWO + B_VOL + "cash_dividend,B,,,,1\n", "row 8, column time is empty"),
    ],
)
def test_a_fault_names_its_line_and_fails_only_the_rows_that_need_it(saved, command, market, words):
    done = command("price", saved(BOOK, "book.csv"), "--market", saved(market))
    assert done.status == 1 and done.rows[0]["status"] == "ok"
    assert words in done.rows[1]["status"] and not done.rows[1]["price"]
    with pytest.raises(hoc.InputError, match=words):
        hoc.read_market(saved(market), ["A", "B"])


def test_an_unknown_asset_is_named(saved):
    done = price(BOOK.replace("A,B", "A,Bb"), "--market", saved(TWO + B_VOL))
    assert done["status"][0] == "ok" and "row 3" in done["status"][1] and "perhaps 'B' is meant" in done["status"][1]


def test_a_paid_dividend_and_a_missing_rate_get_notes(saved):
    path = saved(HEADER + "spot,A,,,,100\nvol,A,,,,0.2\ncash_dividend,A,,2025-12-01,,2\n")
    with pytest.warns(hoc.InputWarning) as notes:
        market = hoc.read_market(path, valuation_date="2026-01-01")
    assert "taken as paid" in str(notes[0].message) and "no rate, so it is 0" in str(notes[1].message)
    assert market.discrete_dividends is None
    with pytest.raises(hoc.InputError, match="an error under --strict"):
        hoc.read_market(path, valuation_date="2026-01-01", strict=True)


def test_files_as_people_save_them(saved, command):
    with open(FROZEN, encoding="utf-8", newline="") as file:
        header, *rows = csv.reader(file)
    named = [["Market data"], [], ["Field", "Ticker", "Other", "Tenor", "Strike", "Value"]]
    german = [[cell.replace(".", ",").replace("2028-01-01", "1. Jan 2028") for cell in row] for row in rows[::-1]]
    numbers = [[float(cell) if cell.replace(".", "").isdigit() else cell or None for cell in row] for row in rows]
    files = (
        FROZEN,
        saved(as_text([*named, *german], delimiter=";").encode("utf-16")),
        saved(workbook_bytes([header, *numbers]), "market.xlsx"),
    )
    book = saved("kind,payoff,strike,maturity,asset1,asset2\nput,min,95,1,A,B\ncall,,50,1,C,\n", "book.csv")
    first, *others = (command("price", book, "--market", file, *TODAY, "--tol", 1e-3) for file in files)
    assert first.status == 0 and all(other.out == first.out for other in others)


def test_the_day_count_applies_to_the_files_dates(saved):
    path = saved(HEADER + "spot,A,,,,100\nvol,A,,,,0.2\nrate,,,2026-07-01,,0.03\n")
    for day_count, years in (("act/365", 181 / 365), ("act/360", 181 / 360), ("30/360", 0.5)):
        assert hoc.read_market(path, valuation_date="2026-01-01", day_count=day_count).rate.item().times == [years]


def test_a_missed_quote_is_reported_by_asset(saved):
    quotes = "".join(f"vol,B,,1,{strike},{0.3 + 0.05 * (strike == 90)}\n" for strike in range(70, 115, 5))
    done = price("kind,strike,maturity,asset1\ncall,90,1,B\n", "--market", saved(TWO + quotes))
    assert done.status == 0 and "B" in done.err and "misses" in done.err and "strike 90" in done.err


def test_without_the_flag_an_asset_column_is_passed_through():
    done = price("kind,strike,maturity,rate,spot1,vol1,asset1,asset2\ncall,100,1,0,100,0.2,X,Y\n", "--strict")
    assert done["asset2"] == ["Y"] and done.prices[0] == pytest.approx(black(100, 100, 0.2, 1), abs=1e-4)
    assert "--market needs --book" in gpu_hoc("sweep", "--market", FROZEN).err
