"""Currencies and funding spreads, and market data as people save them, against Black's formula."""

import numpy as np
import pytest
from conftest import ROOT
from scipy.stats import norm

import gpu_hoc as hoc
from commands import as_text, price

pytestmark = pytest.mark.filterwarnings("ignore::gpu_hoc.InputWarning")
FROZEN = ROOT / "tests/data/market-v2.csv"
BASE = {
    "field": ["spot", "spot", "vol", "vol", "rate"],
    "asset": ["A", "B", "A", "B", ""],
    "value": [200, 50, 0.2, 0.3, 0],
}
BASE_WITH_PAIR = {
    name: [*cells, more] for (name, cells), more in zip(BASE.items(), ["correlation", "A", 0.1], strict=True)
}
BASE_WITH_PAIR["other"] = [""] * 5 + ["B"]


def black_call(forward, strike, deviation):
    d = np.log(forward / strike) / deviation + deviation / 2
    return forward * norm.cdf(d) - strike * norm.cdf(d - deviation)


def test_currencies_and_an_issuer():
    """tests/data/market-v2.csv is frozen: every later release must read it."""
    rows = ["call,LYON,,,100,3", "call,LYON,usd,,100,3", "call,LYON,EUR,Bank A,100,3", "forward,LYON,USD,Bank A,90,3"]
    rows += ["stock,OHIO,,,,", "call,OHIO,EUR,,50,1", "call,OHIO,,Bank B,50,1", "stock,OHIO,EUR,,,"]
    done = price("\n".join(["kind,asset1,currency,issuer,strike,maturity", *rows]), "--market", FROZEN)
    forward, deviation = 100 * np.exp(3 * 0.015), 0.25 * 3**0.5
    # The file's pair is euros for a dollar, so the correlation changes its sign.
    quanto = forward * np.exp(3 * 0.3 * 0.1 * 0.25)
    expected = [black_call(each, 100, deviation) for each in (forward, quanto, forward)] + [quanto - 90]
    assert done.prices[:5] == pytest.approx(
        [*expected * np.exp(-3 * np.array([0.025, 0.04, 0.03, 0.045])), 50], abs=2e-4
    )
    reasons = ["no correlation of OHIO and USDEUR", "no funding_spread for the issuer", "no correlation"]
    assert all(reason in status for reason, status in zip(reasons, done["status"][5:], strict=True))
    market = hoc.read_market(FROZEN, "LYON", currency="USD")
    assert hoc.price(hoc.Option(hoc.Max(), "call", strike=100, maturity=3), market).price == pytest.approx(
        done.prices[1]
    )


def read(tmp_path, rows, asset="", **dialect):
    (tmp_path / "saved.csv").write_text(as_text(rows, **dialect))
    return hoc.read_market(
        [BASE_WITH_PAIR, f"{asset}{'=' * bool(asset)}{tmp_path / 'saved.csv'}"], valuation_date="2027-01-01"
    )


@pytest.mark.parametrize(
    "rows",
    [
        [["Expiry", "80%", "100%"], ["6M", "30%", "25%"], ["1Y", "28%", "24%"]],
        [["", "6M", "1Y"], [160, 0.3, 0.28], [200, 0.25, 0.24]],
        [["Vols of A"], ["Strike", 0.5, 1], ["80%", 30, 28], ["ATM", 25, 24], ["120%", "", "N/A"]],
    ],
)
def test_a_volatility_matrix_either_way_round(tmp_path, rows):
    smile = read(tmp_path, rows, "A").vol[0]
    assert np.allclose(
        [smile.times, smile.strikes, smile.vols], [[0.5, 0.5, 1, 1], [160, 200] * 2, [0.3, 0.25, 0.28, 0.24]]
    )


def test_a_column_that_is_no_part_of_a_matrix_is_named(tmp_path):
    rows = [["Name", "Expiry", "80%", "100%", "90%", "Source"], ["A", "6M", 0.3, 0.25, 0.27, "broker"]]
    with pytest.warns(hoc.InputWarning, match="column (Name|Source) is no part of the matrix"):
        assert read(tmp_path, rows, "A").vol[0].vols.tolist() == [0.3, 0.27, 0.25]
    assert read(tmp_path, [["A", "B", "name"], [1, 0.4, "A"], [0.4, 1, "B"]]).correlation_matrix[0, 1] == 0.4


def test_a_long_chain_gives_its_live_quotes_out_of_the_money(tmp_path):
    rows = [["expiration", "type", "strike", "bid", "ask", "impliedVolatility"], ["2026-12-18", "put", 150, 1, 2, 0.2]]
    for expiry in np.datetime64("2027-01-15") + 14 * np.arange(25):
        for strike in range(100, 300):
            for side, is_out in (("call", strike >= 200), ("put", strike < 200)):
                rows.append(
                    [expiry, side, strike, strike % 7, 9, 1e-5 if strike % 11 == 0 else 0.25 if is_out else 0.9]
                )
    with pytest.warns(hoc.InputWarning, match="quotes are used.*thinned out"):
        smile = read(tmp_path, rows, "A").vol[0]
    assert 200 < len(smile.vols) <= 400 and (smile.vols == 0.25).all() and (smile.strikes % 7 > 0).all()


@pytest.mark.parametrize(
    "rows", [[["", "A", "B"], ["A", 1, 0.4], ["B", 0.4, 1]], [["", "B", "A"], ["B", 1], ["A", "40%", 1]]]
)
def test_a_correlation_matrix_overrides_an_earlier_file(tmp_path, rows):
    assert read(tmp_path, rows).correlation_matrix[0, 1] == 0.4


@pytest.mark.parametrize(
    "rows",
    [
        [["Tenor", "Zero Rate (%)"], ["6M", 2], ["2Y", 3]],
        [["Years", "DF"], [0, 1], [0.5, np.exp(-0.01)], [2, np.exp(-0.06)]],
    ],
)
def test_a_curve(tmp_path, rows):
    curve = read(tmp_path, rows).rate.item()
    assert np.allclose([curve.times, curve.values], [[0.5, 2], [0.02, 0.03]])


@pytest.mark.parametrize(
    ("rows", "asset", "cause"),
    [
        ([["", 1, 2], [1, 0.2, 0.2], [2, 0.2, 0.2]], "A", "which side of the matrix has the expiries"),
        ([["Expiry", "80%", "100%"], ["6M", 0.3, 0.2]], "", "name the asset"),
        ([["Expiry", 0.8, 1], ["6M", 0.3, 0.2]], "A", "give strikes in the spot's units"),
        ([["expiry", "strike", "bid", "ask"], ["6M", 200, 1, 2]], "A", "no column of implied volatilities"),
        ([["", "A", "B"], ["A", 1, 0.4], ["B", 0.5, 1]], "", "another correlation"),
    ],
)
def test_what_is_ambiguous_is_named(tmp_path, rows, asset, cause):
    with pytest.raises(hoc.InputError, match=cause):
        hoc.price(hoc.Option(hoc.Max(), "call", strike=200, maturity=1), read(tmp_path, rows, asset))
