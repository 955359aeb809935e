"""Contracts that are planned together get what each would get alone."""

import numpy as np
import pytest

import gpu_hoc as hoc
from gpu_hoc.engine.adi import marching, rows, valuation
from gpu_hoc.engine.result import fields_of
from gpu_hoc.support import lanes

pytestmark = pytest.mark.filterwarnings("ignore::gpu_hoc.InputWarning", "ignore::gpu_hoc.GreeksWarning")
COUNT = 16
SMILE = hoc.Smile([0.5, 0.5, 0.5], [70, 100, 120], [0.32, 0.26, 0.24])
MARKETS = {
    "flat": {},
    "cash": {"discrete_dividends": hoc.Dividends([0.2], 1.5, 0.01), "rate": hoc.Curve([0.1, 1], [0.02, 0.04])},
    "smile": {"vol": SMILE, "spot": [100.0]},
}


def note(draw, n, **more):
    levels = {"knock_in": draw(0.6, 0.8), "coupon_level": draw(0.75, 0.85, 1), "call_level": draw(0.95, 1.05, 3)}
    amounts = {"coupon": draw(0, 0.03, 1), "put_strike": draw(0.9, 1), "notional": draw(0.5, 2)}
    return hoc.Autocallable([0.1, 0.25, 0.4], initial=draw(95, 105, n), **levels, **amounts, **more)


def option(draw, kind, **more):
    return hoc.Option(hoc.Min(), kind, strike=draw(90, 115), maturity=0.4, **more)


CONTRACTS = {
    "phoenix": lambda draw, n: note(draw, n, knock_in_times="continuous", memory=True),
    "callable": lambda draw, n: note(draw, n, knock_in_times="maturity", memory=True, issuer_call=True),
    "daily note": lambda draw, n: note(draw, n, knock_in_times="daily"),
    "knock-out": lambda draw, n: option(
        draw, "call", barrier=hoc.KnockOut(draw(70, 95, n), draw(125, 140, n), times="continuous", rebate=draw(0, 2))
    ),
    "daily knock-in": lambda draw, n: option(draw, "put", barrier=hoc.KnockIn(draw(70, 92, n), times="daily")),
    "american": lambda draw, n: option(
        draw, "put", exercise="american", barrier=hoc.KnockOut(upper=draw(108, 130, n), times="continuous")
    ),
    "digital": lambda draw, n: hoc.Digital(
        hoc.Basket(draw(0.4, 0.6, n)), "call", strike=draw(45, 55) * n, maturity=0.4
    ),
}


def priced(name, market, assets, which, seed=0, **how):
    """Half of the draws lie on a few values, so that levels meet each other and the spots, and some amounts are zero.
    The others lie close together, so that they stay one family."""
    rng = np.random.default_rng([seed, *name.encode()])

    def draw(low, high, *last):
        shares = rng.choice(np.linspace(0, 1, 5), (COUNT, *last))
        shares[COUNT // 2 :] = rng.uniform(0.1, 0.8, last) + rng.uniform(0, 0.1, (COUNT // 2, *last))
        return (low + shares * (high - low))[which]

    contract = CONTRACTS[name](draw, assets)
    fields = {"spot": draw(88.75, 113.75, assets), "vol": [0.25, 0.3][:assets], "correlation": draw(-0.3, 0.7)}
    return fields_of(hoc.price(contract, hoc.Market(**{"rate": 0.03} | fields | MARKETS[market]), threads=1, **how))


def worst_gap(name, market, assets, rows_alone, **how):
    together = priced(name, market, assets, slice(None), **how)
    each = ((row, priced(name, market, assets, row, **how)) for row in rows_alone)
    gaps = [(field, together[field][row] - 1.0 * own) for row, alone in each for field, own in alone.items()]
    # A slope is a difference over a step of a millionth.
    return max(np.abs(gap).max() * (1 if field in ("price", "error") else 1e-3) for field, gap in gaps)


@pytest.mark.parametrize("name", CONTRACTS)
@pytest.mark.parametrize(("market", "assets"), [("flat", 2), ("cash", 1), ("smile", 1)])
def test_each_gets_what_it_would_alone(name, market, assets, monkeypatch):
    monkeypatch.setattr(rows, "_FEWEST", 2)
    monkeypatch.setattr(marching, "_MOST_IN_A_TABLE", 3000)
    monkeypatch.setattr(rows, "_ROWS_TIMES_DATES", 300)
    more = {"greeks": True, "chances": name == "phoenix"} if market == "cash" else {}
    assert worst_gap(name, market, assets, (0, 4, 10, 15), tol=2e-3, **more) < 1e-9


def test_contracts_that_need_different_grids_keep_their_own_numbers(monkeypatch):
    parts, take = [], valuation.Contracts.take
    monkeypatch.setattr(valuation.Contracts, "take", lambda *given: parts.append(given) or take(*given))
    spots, rebates = np.linspace(125, 81, 12)[:, None], np.linspace(1, 6, 12)

    def knock_outs(which):
        barrier = hoc.KnockOut(lower=80, times="continuous", rebate=rebates[which])
        put = hoc.Option(hoc.Min(), "put", strike=100, maturity=1, exercise="american", barrier=barrier)
        found = hoc.price(put, hoc.Market(spot=spots[which], vol=0.25, rate=0.05), greeks=True, threads=1)
        return np.column_stack([found.price, found.error, found.delta, found.vega / 1000])

    np.testing.assert_allclose(knock_outs(slice(None)), np.vstack([*map(knock_outs, range(12))]), rtol=0, atol=1e-8)
    assert parts


def test_notes_that_differ_in_spots_correlations_and_levels_share_one_plan(monkeypatch):
    plans, case, rng = [], rows.Case, np.random.default_rng(0)
    monkeypatch.setattr(rows, "Case", lambda *given: plans.append(given) or case(*given))
    contract = hoc.Autocallable([0.5, 1], initial=100, knock_in=rng.uniform(0.6, 0.7, 80), knock_in_times="maturity")
    market = hoc.Market(spot=rng.uniform(95, 105, (80, 2)), vol=0.25, correlation=rng.uniform(0, 0.6, 80))
    assert len(set(hoc.price(contract, market, threads=2, tol=1e-3).price)) == 80 and len(plans) == 1


def test_every_back_end_marches_a_family(backend):
    levels = np.linspace(70, 80, 6)[:, None]
    call = hoc.Option(hoc.Min(), "call", strike=100, maturity=0.3, barrier=hoc.KnockOut(levels, times="continuous"))
    market = hoc.Market(spot=levels + 25, vol=0.25)
    found = hoc.price(call, market, backend=backend, solver="csr" if backend == "numpy" else "fused", steps=4)
    np.testing.assert_allclose(found.price, hoc.price(call, market, backend="numpy", steps=4).price, rtol=0, atol=1e-9)


def test_lanes_answer_together_or_part():
    numbers = lanes.lanes_of(np.array([1.0, 4, 2, 1, 4, 9]))
    assert numbers > 0 and lanes.plain(lanes.larger(3 - numbers, 0)).tolist() == [2, 0, 1, 2, 0, 0]
    for question, expected in (
        (lambda: max(numbers, 3), [[1, 4, 5], [0, 2, 3]]),
        (lambda: float(numbers), [[0, 3], [2], [1, 4], [5]]),
    ):
        with pytest.raises(lanes.DisagreementError) as caught:
            question()
        assert [part.tolist() for part in caught.value.parts] == expected
