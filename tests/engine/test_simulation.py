"""Simulation beside the grids, with which it shares no stepping code, and beside closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm

import gpu_hoc as hoc

pytestmark = pytest.mark.filterwarnings("ignore::gpu_hoc.InputWarning")
FLAT = hoc.Market(spot=[100, 92], vol=[0.25, 0.3], rate=0.03, dividend=[0.01, 0.02], correlation=0.5)
REAL = replace(
    FLAT,
    rate=hoc.Curve([0.5, 2], [0.02, 0.035]),
    vol=[hoc.Smile([1] * 5, [60, 80, 100, 120, 140], [0.33, 0.28, 0.25, 0.23, 0.22]), hoc.Curve([0.4, 1], [0.34, 0.3])],
    discrete_dividends=[None, hoc.Dividends([0.3, 0.8], cash=1.5, proportional=0.01)],
    quanto=[None, hoc.Quanto(0.01, 0.12, -0.4)],
)
NOTE = hoc.Autocallable(
    [0.25, 0.5, 0.75, 1],
    initial=[105, 88],
    coupon=0.03,
    coupon_level=0.85,
    call_level=[None, 1, 0.95, 0.9],
    call_coupon=0.01,
    knock_in=0.7,
    knock_in_times="maturity",
    notional=1000,
)


def put(payoff=None, **terms):
    return hoc.Option(payoff or hoc.Min(), "put", strike=95, maturity=1, **terms)


WITHOUT_A_CHOICE = {
    "basket": put(hoc.Basket([0.4, 0.6])),
    "spread": hoc.Option(hoc.Spread(), "call", strike=5, maturity=1),
    "max": hoc.Option(hoc.Max(), "call", strike=105, maturity=1),
    "min": put(),
    "digital": hoc.Digital(hoc.Min(), "call", strike=85, maturity=1, cash=7),
    "digital basket": hoc.Digital(hoc.Basket([0.5, 0.5]), "put", strike=90, maturity=1),
    "knock-out": put(barrier=hoc.KnockOut(lower=[70, 60], upper=[None, 130], rebate=2)),
    "knock-in": put(barrier=hoc.KnockIn(lower=[75, 65], rebate=1)),
    "dated knock-out": put(barrier=hoc.KnockOut(lower=[70, 60], times=[0.3, 0.6], rebate=2)),
    "daily knock-in": put(barrier=hoc.KnockIn(lower=[75, 65], times="daily")),
    "note": replace(NOTE, final_coupon=0.02, put_strike=0.9, payment_times=NOTE.times + 0.1, knock_in_times=[0.4, 1]),
    "memory": replace(NOTE, memory=True, missed=0.06),
    "daily note": replace(NOTE, knock_in_times="daily"),
    "continuous note": replace(NOTE, knock_in_times="continuous"),
    "knocked-in note": replace(NOTE, knocked_in=True),
}


@pytest.mark.parametrize("market", [FLAT, REAL], ids=["flat", "real"])
@pytest.mark.parametrize("kind", WITHOUT_A_CHOICE)
def test_every_kind_of_contract_is_worth_what_its_own_rules_pay(kind, market):
    contract = WITHOUT_A_CHOICE[kind]
    on_a_grid, simulated = hoc.price(contract, market, tol=1e-4), hoc.price(contract, market, method="simulation")
    assert on_a_grid.route != "simulation" == simulated.route
    assert abs(on_a_grid.price - simulated.price) <= on_a_grid.error + simulated.error


@pytest.mark.parametrize("kind", ["min", "note"])
def test_greeks_and_chances(kind):
    how = {"greeks": True, "chances": kind == "note"}
    expected, found = (
        hoc.price(WITHOUT_A_CHOICE[kind], FLAT, method=method, **how) for method in ("grid", "simulation")
    )
    for name in ("delta", "gamma", "vega", "cega", "theta", "rho"):
        room = found.greek_errors[name] + expected.greek_errors[name]
        assert (np.abs(getattr(found, name) - getattr(expected, name)) <= room).all(), name
    assert (found.greek_errors["delta"] < 0.1 * np.abs(expected.delta)).all()
    if kind == "note":
        assert np.abs(found.call_chance - expected.call_chance).max() <= found.chance_error + expected.chance_error


def test_twenty_assets():
    """The best of independent assets is below a level if each is."""
    market = hoc.Market(spot=[100] * 20, vol=np.linspace(0.1, 0.3, 20), correlation=0)
    found = hoc.price(hoc.Digital(hoc.Max(), "put", strike=140, maturity=1), market, tol=3e-3)
    assert abs(found.price - norm.cdf(np.log(1.4) / market.vol + market.vol / 2).prod()) <= found.error <= 3e-3
    with pytest.raises(hoc.InputError, match="21 assets"):
        hoc.price(put(), hoc.Market(spot=[100] * 21, vol=0.2, correlation=0))


def test_a_seed_repeats_it_and_the_error_covers_other_seeds():
    exact = hoc.price(NOTE, FLAT, tol=1e-5).price
    found = [hoc.price(NOTE, FLAT, method="simulation", seed=seed) for seed in [*range(30), 0]]
    assert found[0].price == found[-1].price != found[1].price
    assert sum(abs(each.price - exact) > each.error for each in found) <= 1


def test_every_back_end_takes_the_same_paths(backend):
    for contract in (WITHOUT_A_CHOICE["memory"], WITHOUT_A_CHOICE["knock-out"]):
        found, expected = (
            hoc.price(contract, REAL, method="simulation", backend=b, tol=0.01) for b in (backend, "numpy")
        )
        assert found.backend == backend and found.price == pytest.approx(expected.price, rel=1e-9)


@pytest.mark.parametrize(
    ("contract", "how", "named"),
    [
        (put(exercise="american"), {}, "American exercise"),
        (replace(NOTE, issuer_call=True), {}, "choice"),
        (put(), {"points": 21}, "a fixed grid"),
    ],
)
def test_what_it_cannot_price_is_refused_by_name(contract, how, named):
    with pytest.raises(hoc.InputError, match=f"simulation cannot price .*{named}"):
        hoc.price(contract, FLAT, method="simulation", **how)
