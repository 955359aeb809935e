"""One book file on many days, and its closes as people save them."""

import csv
import math

import pytest
from conftest import ROOT

import gpu_hoc as hoc
from commands import as_text, price, workbook_bytes

DESK, CLOSES = ROOT / "examples/desk", ROOT / "tests/data/fixings-v1.csv"
MARKET = ("--market", DESK / "market-0302.csv")
BOOK = """\
id,kind,asset1,start,times,payment_times,notional,coupon,call_level,knock_in,knock_in_times,strike,expiry,lower1
called,autocallable,SHARE,2026-09-01,2026-12-01|2027-06-01,+2BD,100,3%,50%,60%,maturity,,,
knocked,autocallable,SHARE,2026-09-01,2026-12-01|2027-06-01,,100,3%,,120%,daily,,,
out,knock-out call,SHARE,2026-09-01,,,,,,,,80,2027-06-01,200
forward,forward,INDEX,,,,,,,,,3000,2026-12-03,
"""


def on(day, *flags, closes=CLOSES):
    return price(BOOK, *MARKET, "--valuation-date", day, "--fixings", closes, *flags)


def test_a_book_from_booking_to_redemption():
    """tests/data/fixings-v1.csv is frozen: every later release must read it."""
    spot = hoc.read_market(DESK / "market-0302.csv", "INDEX", valuation_date="2026-12-01").spot.item()
    seen = {day: on(day, "--lifecycle") for day in ("2026-11-30", "2026-12-01", "2026-12-03", "2026-12-04")}
    assert {done.status for done in seen.values()} == {0}
    assert [done["state"][0] for done in seen.values()] == ["live", "called", "called", "called"]
    assert [done.prices[0] for done in seen.values()] == pytest.approx([102.974, 102.9825, 103, 0], abs=2e-3)
    assert seen["2026-11-30"]["state"] == ["live", "knocked in", "knocked out", "live"]
    assert seen["2026-12-01"]["next_date"] == ["", "2027-06-01", "", "2026-12-03"]
    assert list(map(float, seen["2026-12-01"]["paid_today"])) == pytest.approx([0, 3, 0, 0])
    assert list(map(float, seen["2026-12-03"]["paid_today"])) == pytest.approx([103, 0, 0, spot - 3000])
    assert [seen[day].prices[3] for day in ("2026-12-03", "2026-12-04")] == pytest.approx([spot - 3000, 0])


def test_without_closes_only_the_rows_that_need_them_fail():
    done = price(BOOK, *MARKET, "--valuation-date", "2026-12-02")
    assert done.status == 1 and "no close of SHARE on 2026-09-01: give its closes with --fixings" in done["status"][0]
    assert done["status"][3] == "ok" and "it is taken not to have knocked since then" in done.err


def test_closes_as_people_save_them(tmp_path):
    header, *rows = csv.reader(CLOSES.read_text().splitlines())
    long = [[day, name, close] for day, *each in rows for name, close in zip(header[1:], each, strict=True)]
    continental = [
        [".".join(day.split("-")[::-1]), *(close.replace(".", ",") for close in each)] for day, *each in rows
    ]
    files = {
        "long.csv": as_text([["Date", "Ticker", "Close"], *long[::-1]]).encode(),
        "continental.csv": as_text([["Closes"], header, *continental], delimiter=";").encode("utf-16"),
        "index.csv": as_text([["", *header[1:], "Remarks"], *([*row, "checked"] for row in rows)]).encode(),
        "wide.xlsx": workbook_bytes([header, *rows]),
    }
    expected = on("2027-01-15").prices
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
        assert on("2027-01-15", closes=tmp_path / name).prices == expected, name
    (tmp_path / "twice.csv").write_text(as_text([header, *rows, ["2026-12-01", "1", "1"]]))
    assert "two different closes of SHARE on 2026-12-01" in on("2027-01-15", closes=tmp_path / "twice.csv")["status"][0]


def test_a_book_takes_a_market_from_read_market():
    files = {"valuation_date": "2027-03-02", "fixings": CLOSES}
    market = hoc.read_market(DESK / "market-0302.csv", **files)
    expected = hoc.price_book(DESK / "book.csv", market=DESK / "market-0302.csv", chances=True, **files)
    found = hoc.price_book(DESK / "book.csv", market=market, lifecycle=True)
    assert found["price"] == pytest.approx(expected["price"]) and list(found["status"]) == ["ok"] * 4
    assert list(found["next_date"]) == ["2027-06-01", "2027-04-15", "2028-03-17", ""]
    assert [expected[f"call_chance{n}"][0] > 0 for n in range(1, 7)] == [False] * 2 + [True] * 4


def test_a_stock_and_a_forward_have_their_greeks():
    done = price(
        "kind,strike,maturity,rate,spot1,vol1,dividend1\nstock,,,5%,80,20%,2%\nforward,70,2,5%,80,20%,2%\n", "--greeks"
    )
    asset, cash = 80 * math.exp(-0.04), 70 * math.exp(-0.1)
    expected = {"price": [80, asset - cash], "delta1": [1, asset / 80], "rho": [0, 2 * cash], "vega1": [0, 0]}
    for name, values in (expected | {"theta": [0, 0.02 * asset - 0.05 * cash]}).items():
        assert list(map(float, done[name])) == pytest.approx(values, abs=1e-3), name
