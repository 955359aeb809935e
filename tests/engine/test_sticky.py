"""Delta and gamma as a smile follows its spot, against Black's formula and markets that are moved by hand."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm

import gpu_hoc as hoc
from commands import gpu_hoc

pytestmark = pytest.mark.filterwarnings("ignore::gpu_hoc.InputWarning", "ignore::gpu_hoc.GreeksWarning")
STRIKES = np.array([60, 70, 85, 100, 115, 130])
ALLOWANCE = 1e-3
SMILE = hoc.Smile([1] * 6, STRIKES, 0.2 - 0.15 * np.log(STRIKES / 100))
CALLS = {
    "ADI": (hoc.Option(hoc.Max(), "call", strike=100, maturity=1), "auto"),
    "lattice": (hoc.Product([hoc.Rule("pay", 1, None, "max(worst - 1, 0)")], initial=100, notional=100), "auto"),
    "simulation": (hoc.Option(hoc.Max(), "call", strike=100, maturity=1), "simulation"),
}


@pytest.mark.parametrize("route", CALLS)
def test_a_call_at_a_quoted_strike_has_blacks_delta_and_gamma(route):
    (call, method), market, vega = CALLS[route], hoc.Market(spot=[100], vol=SMILE), 100 * norm.pdf(0.1)
    by_strike, floating = (
        hoc.price(call, market, greeks=True, sticky=s, method=method) for s in ("strike", "moneyness")
    )
    assert by_strike.route == route
    # With the smile moving along, the price is homogeneous in the spot and the strike.
    higher, lower = hoc.price(replace(CALLS["ADI"][0], strike=[100.1, 99.9]), market).price
    for found, name, expected in (
        (by_strike, "delta", norm.cdf(0.1)),
        (by_strike, "gamma", vega / 100**2 / 0.2),
        (floating, "delta", (higher + lower) / 200 - (higher - lower) / 0.2),
    ):
        error = found.greek_errors[name].item()
        assert abs(getattr(found, name).item() - expected) <= error + ALLOWANCE * expected and error < 0.1 * expected


def test_a_note_on_two_assets_against_repricing():
    note = hoc.Autocallable([0.5, 1], initial=100, coupon=0.03, call_level=1, knock_in=0.7, knock_in_times="daily")
    market = hoc.Market(
        spot=[100, 95], vol=[SMILE, SMILE], correlation=0.8, discrete_dividends=[hoc.Dividends([0.3], 2), None]
    )
    found = hoc.price(note, market, greeks=True, sticky="strike")
    moves = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]]) * 0.5
    both, first, second, neither = hoc.price(note, replace(market, spot=market.spot + moves), tol=1e-5).price
    deltas, errors = (
        np.array([both + first - second - neither, both - first + second - neither]) / 2,
        found.greek_errors,
    )
    assert found.route == "lattice" and (np.abs(found.delta - deltas) <= errors["delta"]).all()
    assert (
        abs(found.gamma[0, 1] - (both - first - second + neither)) <= errors["gamma"][0, 1] + 0.02 * found.gamma[0, 1]
    )


def test_the_command_takes_it_and_a_fixed_grid_refuses_it(tmp_path):
    lines = [f"vol,A,1,{strike},{vol}" for strike, vol in zip(STRIKES, SMILE.vols, strict=True)]
    (tmp_path / "market.csv").write_text(
        "\n".join(["field,asset,time,strike,value", "spot,A,,,100", "rate,,,,0", *lines])
    )
    (tmp_path / "book.csv").write_text("kind,asset1,strike,maturity\ncall,A,100,1\n")
    done = gpu_hoc(
        "price", tmp_path / "book.csv", "--market", tmp_path / "market.csv", "--greeks", "--sticky", "strike"
    )
    assert float(done["delta1"][0]) == pytest.approx(norm.cdf(0.1), rel=1e-3)
    with pytest.raises(hoc.InputError, match="fixed grid"):
        hoc.price(CALLS["ADI"][0], hoc.Market(spot=[100], vol=SMILE), greeks=True, sticky="strike", points=41)
