"""Digitals, barriers, exercise dates and notes in books, and a book's row in a sweep or a surface."""

import numpy as np
import pandas as pd
import pytest
from conftest import ROOT

import gpu_hoc as hoc
from commands import CALL, HEADER, as_text, gpu_hoc, price
from test_market_files import FROZEN, TODAY, frozen_market

BOOK, ONE = ROOT / "tests/data/book-v2.csv", hoc.Basket([1])
PHOENIX = hoc.Autocallable(
    [0.5, 1], payment_times=[0.52, 1.02], initial=[105, 50], coupon=0.02, coupon_level=0.7, memory=True, missed=0.02,
    call_level=[None, 0.9], call_coupon=[0, 0.01], final_coupon=0.01, knock_in=0.6, knock_in_times="daily",
    put_strike=0.9, notional=1000,
)  # fmt: skip
CALLABLE = {"initial": 55, "coupon": 0.06, "knock_in": 0.6, "knock_in_times": "maturity", "knocked_in": True}
MEANT = [
    (hoc.Option(ONE, "call", strike=92, maturity=1), "B"),
    (hoc.Option(ONE, "put", strike=50, maturity=1), "C"),
    (hoc.Option(ONE, "put", strike=100, maturity=1, exercise=hoc.American(0.5)), "A"),
    (hoc.Option(ONE, "call", strike=95, maturity=1, exercise=hoc.Bermudan([0.25, 182 / 365, 0.75])), "A"),
    (hoc.Digital(hoc.Min(), "call", strike=45, maturity=1, cash=10), "AC"),
    (
        hoc.Option(
            hoc.Spread(),
            "call",
            strike=45,
            maturity=1,
            barrier=hoc.KnockOut(lower=[80, None], upper=[None, 70], rebate=1.5),
        ),
        "AC",
    ),
    (hoc.Option(hoc.Max(), "put", strike=100, maturity=1, barrier=hoc.KnockIn(lower=[85, None], times=[0.5, 1])), "AC"),
    (PHOENIX, "AC"),
    (hoc.Autocallable([0.5, 1], issuer_call=True, **CALLABLE), "C"),
]
MARKET = {"rate": "0.03", "spot1": "100", "vol1": "0.2"}
NOTE = MARKET | {
    "kind": "autocallable",
    "times": "0.5|1",
    "initial1": "100",
    "knock_in": "0.6",
    "knock_in_times": "daily",
}
OPTION = MARKET | {"kind": "knock-out call", "strike": "100", "maturity": "1", "lower1": "80"}


def book_of(*rows):
    header = list(dict.fromkeys(name for row in rows for name in row))
    return as_text([header, *([row.get(name, "") for name in header] for row in rows)])


def test_the_second_format_still_opens():
    """tests/data/book-v2.csv is frozen: every later release must price it."""
    found = price(BOOK, "--market", FROZEN, *TODAY, "--strict")
    expected = [hoc.price(contract, frozen_market(*assets)).price for contract, assets in MEANT]
    np.testing.assert_allclose(found.prices, expected, rtol=1e-10)


def test_a_frame_gives_greeks_and_chances():
    frame = pd.read_csv(BOOK).iloc[[1, 7]]
    found = hoc.price_book(frame, market=pd.read_csv(FROZEN), valuation_date="2026-01-01", greeks=True, chances=True)
    alone, note = hoc.price(PHOENIX, frozen_market(*"AC"), greeks=True, chances=True), found.iloc[1]
    expected = [alone.delta[1], alone.vega[0], alone.call_chance[1], alone.knock_in_chance, alone.expected_life]
    names = ["delta2", "vega1", "call_chance2", "knock_in_chance", "expected_life"]
    np.testing.assert_allclose(note[names].to_numpy(float), expected, rtol=1e-6)
    assert np.isnan(found["knock_in_chance"].iloc[0])


def test_terms_that_make_no_sense_fail_their_rows_by_name():
    faults = [
        (NOTE | {"times": "1|0.5"}, "times"),
        (NOTE | {"coupon": "0.01|0.02|0.03"}, "coupon has 3"),
        (NOTE | {"knock_in": "60"}, "knock_in"),
        (NOTE | {"knock_in_times": "weekly"}, "knock_in_times"),
        (NOTE | {"initial1": ""}, "initial1"),
        (NOTE | {"call_level": "|0.9"}, "write none for no call"),
        (NOTE | {"memory": "perhaps"}, "write yes or no"),
        (NOTE | {"maturity": "2"}, "its last date is the maturity"),
        (NOTE | {"times": "2027-01-01"}, "valuation"),
        (NOTE | {"final_cupon": "0.1"}, "nearly 'final_coupon'"),
        (OPTION | {"upper1": "70"}, "lower"),
        (OPTION | {"lower1": ""}, "a barrier needs a level"),
        (OPTION | {"lower1": "80%"}, "in the spot's units"),
        (OPTION | {"barrier_times": "0.5|2"}, "barrier_times"),
        (OPTION | {"kind": "digital put", "exercise": "american"}, "exercise"),
        (OPTION | {"kind": "put", "exercise": "window"}, "exercise_start"),
    ]
    done = price(book_of(NOTE, OPTION, *(row for row, _ in faults)))
    assert done.status == 1 and done["status"][:2] == ["ok", "ok"]
    for number, (status, (_, words)) in enumerate(zip(done["status"][2:], faults, strict=True), 4):
        assert words in status and f"row {number}" in status


def test_a_plain_row_passes_the_further_columns_through():
    names = "times,coupon,cash,notional,exercise_times,memory,final_cupon"
    done = price(f"{HEADER},{names}\n{CALL},x,y,z,1e6,never,ours,1\n")
    assert done.prices == price(f"{HEADER}\n{CALL}\n").prices and done["notional"] == ["1e6"]


def test_lists_with_decimal_commas_and_dates():
    german = {
        "times": "02.07.2026 | 31.12.2026",
        "coupon": "2,5 %|3 %",
        "knock_in": "0,6",
        "rate": "0,03",
        "vol1": "0,2",
    }
    plain = {"times": f"{182 / 365}|{364 / 365}", "coupon": "0.025|0.03"}
    assert price(book_of(NOTE | german), *TODAY).prices == price(book_of(NOTE | plain)).prices


def test_a_sweep_and_a_surface_take_a_books_row(tmp_path):
    row, alone = ("--book", BOOK, "--market", FROZEN, *TODAY), hoc.price(PHOENIX, frozen_market(*"AC"))
    sweep = gpu_hoc("sweep", *row, "--id", "phoenix", "--from", 0.3, "--to", 0.6, "--count", 2, "--chances")
    assert sweep.prices[0] == pytest.approx(alone.price, rel=1e-12) and sweep.prices[1] > sweep.prices[0]
    assert 0 < float(sweep["knock_in_chance"][1]) < float(sweep["knock_in_chance"][0])
    surface = gpu_hoc("surface", *row, "--row", 9, "--spot1", 90, 110, "--spot2", 45, 55, "--count", 3)
    assert surface.prices[4] == pytest.approx(alone.price, abs=0.1)
    for flags, words in (((), "several contracts"), (("--id", "x"), "no contract"), (("--strike", 1), "give one")):
        done = gpu_hoc("sweep", *row, *flags)
        assert done.status == 2 and words in done.err


def test_the_example_notes():
    done = price(ROOT / "examples/notes.csv", "--market", ROOT / "examples/market.csv", "--strict", "--tol", 1e-3)
    assert done.status == 0 and all(60 < each < 110 for each in done.prices)
