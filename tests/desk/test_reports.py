"""Risk, stress and explained profit, against Black's formula and markets that are edited by hand."""

import gc
import itertools

import numpy as np
import pandas
import pytest
from conftest import ROOT
from scipy.stats import norm

import gpu_hoc as hoc
from commands import gpu_hoc
from gpu_hoc.desk.totals import Totals

pytestmark = pytest.mark.filterwarnings("ignore::gpu_hoc.InputWarning")
DESK = ROOT / "examples/desk"
BOOK, FIRST, SECOND = (DESK / name for name in ("book.csv", "market-0301.csv", "market-0302.csv"))
TODAY = {"valuation_date": "2027-03-01", "fixings": DESK / "closes.csv"}
FLAGS = ("--market", FIRST, "--valuation-date", "2027-03-01", "--fixings", DESK / "closes.csv")


def worth(market, **how):
    found = hoc.price_book(BOOK, market=market, **TODAY | {"tol": 2e-5} | how)
    return np.array(found["quantity"], dtype=float) @ found["price"]


def edited(change, field, asset=None, time=None):
    market = pandas.read_csv(FIRST)
    rows = (
        (market.field == field) & ((market.asset == asset) | (asset is None)) & ((market.time == time) | (time is None))
    )
    market.loc[rows, "value"] = change(market.value[rows])
    return market


def figure(report, measure, asset="", time=None, other=None, column="value"):
    rows = report[(report.group == "total") & (report.measure == measure) & (report.asset == asset)]
    rows = rows[rows.time.isna() if time is None else np.isclose(rows.time, time)]
    return rows[column][(rows.other == other) | (other is None)].item()


@pytest.fixture(scope="module")
def report():
    return hoc.risk(BOOK, market=FIRST, by="desk", **TODAY)


@pytest.mark.parametrize(
    ("named", "lines", "step", "in_units"),
    [
        (("delta", "SHARE"), ("spot", "SHARE"), 0.01, 1),
        (("vega", "SHARE"), ("vol", "SHARE"), 0.01, 1),
        (("vega", "INDEX", 382 / 365), ("vol", "INDEX", "2028-03-17"), 0.005, 0.5),
        (("cega", "INDEX"), ("correlation",), 0.02, 2),
        (("dividend", "SHARE"), ("cash_dividend", "SHARE"), 0.2, 20),
        (("rho", "", 2), ("rate", None, "2Y"), 0.002, 20),
    ],
)
def test_each_measure_is_what_an_edited_market_file_gives(report, named, lines, step, in_units):
    def change(size):
        return lambda value: value * (1 + size) if named[0] in ("delta", "dividend") else value + size

    up, down = (worth(edited(change(size), *lines)) for size in (step, -step))
    assert figure(report, *named) == pytest.approx((up - down) / 2 / in_units, rel=0.015)


def test_a_hedged_delta_is_within_its_error_of_the_limit_of_repricing(report):
    """The net is a thousandth of the notional, and repricing by 1% each way would be off by a tenth of it."""
    up, down = (worth(edited(lambda spot, by=by: spot * by, "spot", "INDEX"), tol=2e-6) for by in (1.002, 0.998))
    stated = figure(report, "delta", "INDEX", column="error")
    assert abs(figure(report, "delta", "INDEX") - (up - down) / 0.4) <= stated <= 500_000 * 1e-3 * 0.01


def test_buckets_and_groups_add_up(report):
    total, others = (report[(report.group == "total") == side].fillna({"time": -1}) for side in (True, False))
    keys = ["measure", "asset", "other", "time"]
    assert np.allclose(total.groupby(keys).value.sum(), others.groupby(keys).value.sum())
    for measure, asset in (("vega", "INDEX"), ("rho", "")):
        buckets = total[(total.measure == measure) & (total.asset == asset) & (total.time > 0)]
        assert len(buckets) == 2 and buckets.value.sum() == pytest.approx(figure(report, measure, asset), rel=1e-4)


def test_a_vanilla_at_a_quoted_strike_has_blacks_greeks():
    strikes = [70, 85, 100, 115, 130]
    market = {"field": ["spot", "rate", *["vol"] * 5], "asset": ["A", "", *"AAAAA"], "time": ["", "", *[1] * 5]}
    market |= {"strike": ["", "", *strikes], "value": [100, 0, *(0.2 - 0.15 * np.log(np.array(strikes) / 100))]}
    book = {"kind": ["call"], "asset1": ["A"], "strike": [100], "maturity": [1], "quantity": [10]}
    found, density = hoc.risk(book, market=market), norm.pdf(0.1)
    expected = {"delta": 10 * norm.cdf(0.1), "gamma": 0.1 * density / 0.2, "vega": 10 * density}
    assert {name: figure(found, name, "A") for name in expected} == pytest.approx(expected, rel=1e-3)
    # With the smile moving along, the strike's volatility rises by 0.15 points for 1% on the spot.
    floating = figure(hoc.risk(book, market=market, sticky="moneyness"), "delta", "A")
    assert floating == pytest.approx(expected["delta"] + 0.15 * expected["vega"], rel=0.01)
    flat = {"field": ["spot", "rate", "vol"], "asset": ["A", "", "A"], "value": [100, 0, 0.2]}
    assert figure(hoc.risk(book, market=flat), "theta") == pytest.approx(-1000 * density * 0.1 / 365, rel=0.01)


def test_stress_reprices_in_full_and_names_a_broken_market(tmp_path):
    done = gpu_hoc("stress", BOOK, *FLAGS, "--spot=-20%,0", "--correlation=0,0.5", "--plot", tmp_path / "stress.png")
    assert done.status == 1 and (tmp_path / "stress.png").stat().st_size
    crash, broken, usual, _ = done.rows
    assert float(crash["value"]) == pytest.approx(worth(edited(lambda spot: 0.8 * spot, "spot")), abs=100)
    assert float(crash["change"]) == pytest.approx(float(crash["value"]) - float(usual["value"]))
    assert not broken["value"] and "takes the correlation in the market file's row 9 to 1.1" in broken["status"]


def test_the_factors_explain_the_change_in_value_and_the_cash(report):
    dates = {"from_date": "2027-03-01", "to_date": "2027-03-02", "fixings": TODAY["fixings"]}
    found = hoc.explain(BOOK, from_market=FIRST, to_market=SECOND, **dates).set_index("factor").value
    assert found["total"] == pytest.approx(found[:-1].sum())
    assert found["total"] == pytest.approx(worth(SECOND, valuation_date="2027-03-02") - worth(FIRST), abs=100)
    assert found["time"] == pytest.approx(figure(report, "theta"), abs=20) and found["correlation"] == 0
    first, second = (
        hoc.read_market(each, ["INDEX", "SHARE"], valuation_date="2027-03-01").spot for each in (FIRST, SECOND)
    )
    moves = dict(zip(("INDEX", "SHARE"), 100 * (second / first - 1), strict=True))
    predicted = sum(figure(report, "delta", name) * move for name, move in moves.items())
    predicted += sum(figure(report, "gamma", a, other=b) * moves[a] * moves[b] / 2 for a in moves for b in moves)
    assert found["spot"] == pytest.approx(predicted, rel=0.02)


def test_cash_that_is_paid_in_between_counts():
    book = {"kind": ["forward"], "asset1": ["A"], "strike": [90], "expiry": ["2027-03-03"], "quantity": [2]}
    market = {"field": ["spot", "rate", "vol"], "asset": ["A", "", "A"], "value": [100, 0, 0.2]}
    dates = {"from_date": "2027-03-01", "to_date": "2027-03-05", "fixings": {"date": ["2027-03-03"], "A": [104]}}
    assert hoc.explain(book, from_market=market, to_market=market, **dates).value.iloc[-1] == pytest.approx(8, abs=1e-3)


def test_a_failed_row_is_never_summed_as_zero(tmp_path):
    (tmp_path / "book.csv").write_text(
        "kind,asset1,desk,spot1\nstock,SHARE,good,\nstock,SHARE,bad,90\nstock,NONE,bad,\n"
    )
    done = gpu_hoc("risk", tmp_path / "book.csv", *FLAGS, "--by", "desk", "--plot", tmp_path / "vega.png")
    assert done.status == 1 and {row["group"] for row in done.rows if row["value"]} == {"good"}
    assert "row 3, column spot1" in done["status"][0] and "row 4, column asset1" in done["status"][0]


def test_currencies_are_converted_or_refused():
    book, market = {"kind": ["stock"] * 2, "asset1": ["LYON", "OHIO"]}, ROOT / "tests/data/market-v2.csv"
    found = hoc.risk(book, market=market, currency="EUR")
    assert [figure(found, "value"), figure(found, "delta", "USDEUR")] == pytest.approx([140, 0.4])
    with pytest.raises(hoc.InputError, match="pays in EUR and USD"):
        hoc.risk(book, market=market)


def test_a_stock_earns_the_dividend_that_its_spot_loses():
    before = {
        "field": ["spot", "rate", "vol", "cash_dividend"],
        "asset": ["A", "", "A", "A"],
        "time": [*[""] * 3, "2027-03-03"],
    }
    after = {name: column[:3] for name, column in before.items()} | {"value": [98, 0, 0.2]}
    dates = {"from_date": "2027-03-01", "to_date": "2027-03-05", "from_market": before | {"value": [100, 0, 0.2, 2]}}
    found = hoc.explain({"kind": ["stock"], "asset1": ["A"], "quantity": [5]}, to_market=after, **dates)
    assert found.set_index("factor").value[["time", "spot", "total"]].tolist() == pytest.approx([10, -10, 0], abs=1e-9)


def test_with_the_local_volatility_held_the_report_has_the_greeks_of_price():
    book = pandas.read_csv(BOOK, dtype=str)[:1]
    found, own = (
        hoc.risk(book, market=FIRST, sticky="local", **TODAY),
        hoc.price_book(book, market=FIRST, greek_errors=True, **TODAY),
    )
    spot = hoc.read_market(FIRST, "INDEX", valuation_date="2027-03-01").spot[0]
    for measure, column, unit in (("delta", "delta1", spot / 100), ("gamma", "gamma11", (spot / 100) ** 2)):
        value = figure(found, measure, "INDEX", other="INDEX" * (measure == "gamma"))
        assert value == pytest.approx(-500 * unit * own[column].item(), abs=500 * unit * own[f"{column}_error"].item())


def test_a_workbook_has_a_sheet_for_each_view_and_keeps_names_as_text(tmp_path):
    (tmp_path / "book.csv").write_text(
        "kind,asset1,desk,strike,maturity,quantity\nput,INDEX,=1+1,3000,1,2\nstock,SHARE,b,,,3\n"
    )
    assert gpu_hoc("risk", tmp_path / "book.csv", *FLAGS, "--by", "desk", "-o", tmp_path / "risk.xlsx").status == 0
    sheets = pandas.read_excel(tmp_path / "risk.xlsx", sheet_name=None)
    assert list(sheets) == ["risk", "by group", "by asset", "gamma by pair", "vega by expiry", "rho by pillar"]
    assert sheets["by group"].group.tolist() == ["total", "=1+1", "b"]
    vegas, by_asset = (sheets[title].set_index(["group", "asset"]) for title in ("vega by expiry", "by asset"))
    assert vegas.loc["total", "INDEX"].iloc[1:].sum() == pytest.approx(by_asset.vega["total", "INDEX"], rel=1e-4)


def test_every_back_end_gives_the_same_risk(backend):
    """The note takes the lattice's adjoint and its marches in moved markets, and the put the ADI march."""
    book = {"kind": ["autocallable", "put"], "asset1": ["INDEX"] * 2, "asset2": ["SHARE", ""], "strike": ["", 3000]}
    book |= {"times": ["0.1|0.2", ""], "maturity": ["", 0.2], "initial1": [3300, ""], "initial2": [60, ""]}
    book |= {"knock_in": ["85%", ""], "knock_in_times": ["maturity", ""], "notional": [1000, ""]}
    found, expected = (
        hoc.risk(book, market=FIRST, tol=1e-2, backend=name, solver=solver, **TODAY)
        for name, solver in ((backend, "csr" if backend == "numpy" else "fused"), ("numpy", "fused"))
    )
    assert (found.status == "ok").all() and (np.abs(found.value - expected.value) <= 0.05 * expected.error).all()


def test_a_report_keeps_nothing_of_the_trades_that_it_has_summed(monkeypatch):
    living, add, added = [], Totals.add, itertools.count()

    def counted(*given):
        if next(added) in (40, 200):
            gc.collect()
            living.append(len(gc.get_objects()))
        add(*given)

    monkeypatch.setattr(Totals, "add", counted)
    book = {"kind": ["forward"] * 101, "asset1": ["A"] * 101, "strike": np.arange(101) + 50, "maturity": [1] * 101}
    hoc.stress(book, market={"field": ["spot", "rate", "vol"], "asset": ["A", "", "A"], "value": [100, 0, 0.2]})
    assert living[1] - living[0] < 40


def test_a_note_that_the_adi_march_leaves_has_the_lattices_figures():
    """Repricing would state a gamma's error as most of its size."""
    book = {"kind": "autocallable", "asset1": "A", "asset2": "B", "initial1": 100, "initial2": 100, "times": "1|2|3"}
    book |= {"coupon": 0.05, "call_level": 1, "knock_in": 0.7, "knock_in_times": "daily", "notional": 1000}
    market = {"field": ["spot", "spot", "vol", "vol", "rate", "correlation", "cash_dividend"], "time": [*[""] * 6, 3]}
    market |= {"asset": [*"ABAB", "", *"AA"], "other": [*[""] * 5, "B", ""], "value": [90, 95, 0.2, 0.3, 0.03, 0.5, 4]}
    found = hoc.risk({name: [cell] for name, cell in book.items()}, market=market)
    assert figure(found, "gamma", "A", other="A", column="error") < -0.02 * figure(found, "gamma", "A", other="A")
