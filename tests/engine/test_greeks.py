import numpy as np
import pytest

import gpu_hoc as hoc
from differences import bumped, misses, through_two_assets
from grids import ONE, THREE, TWO
from references import european, exchange, first_passage, random_terms

EXCHANGE = TWO.but(kind="call", strike=0, weights=(1, -1), dividend=(0.08, 0.02), exercise="american")


def compare(terms, expected, **settings):
    found = misses(terms, terms.price(greeks=True, **settings), expected)
    assert all(miss <= 1 for miss in found.values()), found


@pytest.mark.parametrize("hard", [False, True])
@pytest.mark.parametrize("payoff", ["basket", "spread", "max", "min"])
def test_european(payoff, hard):
    rng = np.random.default_rng(21)
    for _ in range(4):
        terms = random_terms(rng, payoff, hard=hard)
        compare(terms, bumped(european, terms, 2e-4, 1e-5))


@pytest.mark.parametrize("settings", [{"solver": "csr"}, {"axes": "assets", "tol": 1e-5}, {"points": 101}], ids=str)
def test_other_paths(settings):
    compare(TWO, bumped(european, TWO, 1e-3, 1e-4), **settings)


@pytest.mark.parametrize("payoff", ["basket", "max"])
def test_three_assets_against_bumped_prices(payoff):
    terms = THREE.but(payoff=payoff)
    compare(terms, bumped(lambda t: t.price(tol=1e-8 if payoff == "basket" else 1e-6).price, terms, 1e-2, 4e-3))


@pytest.mark.parametrize(
    "changes",
    [
        {"correlation": (1,)},
        {"correlation": (-1,)},
        {"vol": (0, 0.3)},
        {"vol": (0, 0), "strike": 11},
        {"weights": (1, 0)},
        {"payoff": "max", "vol": (0, 0.3), "strike": 11},
        {"maturity": 1e-4, "strike": 9.68},
    ],
    ids=str,
)
def test_degenerate_european(changes, request):
    terms = TWO.but(**changes)
    expected = bumped(european, terms, 1e-4, 1e-7)
    compare(terms, expected)
    request.getfixturevalue("general_engine")
    compare(terms, expected)


def test_a_bump_may_make_a_certain_contract_random():
    terms = TWO.but(spot=(0, 9), vol=(0.3, 0), exercise="american")
    np.testing.assert_allclose(terms.price(greeks=True).delta, [-0.35, -0.65], rtol=1e-6)


def test_a_zero_spot_has_a_one_sided_delta():
    terms = TWO.but(spot=(0, 14))
    expected = (european(terms.but(spot=(1e-5, 14))) - european(terms)) / 1e-5
    assert terms.price(greeks=True).delta[0] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    "changes", [{}, {"correlation": (1,), "spot": (10, 10)}, {"correlation": (-1,)}, {"vol": (0, 0.3)}], ids=str
)
def test_american_against_an_independent_pricer(changes):
    terms = EXCHANGE.but(**changes)
    compare(terms, bumped(exchange, terms, 2e-3, 1e-4))


@pytest.mark.parametrize("changes", [{"correlation": (-0.998,)}, {"vol": (0.01, 0.3)}, {"vol": (0.3, 0.01)}], ids=str)
def test_american_with_a_narrow_direction(changes):
    terms = EXCHANGE.but(**changes)
    compare(terms, bumped(exchange, terms, 2e-3, 1e-4))


@pytest.mark.parametrize("terms", [TWO, TWO.but(payoff="max", kind="call")], ids=["basket", "max"])
@pytest.mark.parametrize("exercise", ["american", hoc.Bermudan([0.3, 0.6])], ids=["american", "bermudan"])
def test_early_exercise_against_bumped_prices(terms, exercise):
    terms = terms.but(exercise=exercise)
    expected = bumped(lambda t: t.price(steps=1200).price, terms, 2e-2, 2e-3)
    if exercise != "american":
        # As time passes the dates come nearer too.
        def after(years):
            return terms.but(maturity=1 - years, exercise=hoc.Bermudan(exercise.times - years)).price(tol=1e-6).price

        expected["theta"] = (after(0.01) - after(-0.01)) / 0.02
    compare(terms, expected)


def test_american_on_a_ridge():
    terms = TWO.but(payoff="min", kind="call", strike=0, spot=(10, 7.5), dividend=(0, -0.08), exercise="american")
    compare(terms, bumped(first_passage, terms, 1e-3, 1e-4))


def test_american_on_three_assets():
    terms = THREE.but(kind="call", strike=0, weights=(1, -0.5, -0.45), dividend=(0.07, 0.01, 0.02), exercise="american")
    compare(terms, through_two_assets(terms, tol=1e-6))


@pytest.mark.filterwarnings("ignore::gpu_hoc.GreeksWarning")
@pytest.mark.parametrize(
    ("terms", "marches"),
    [
        (ONE, 2),
        (TWO, 2),
        *((TWO.but(correlation=(rho,)), 2) for rho in (0.99, 1, -0.999, -1)),
        (THREE, 2),
        (TWO.but(payoff="max"), 20),
    ],
    ids=["one", "two", "0.99", "1", "-0.999", "-1", "three", "ridge"],
)
def test_american_greeks_march_few_more_nodes_than_the_price(terms, marches, node_updates):
    """One contract may happen to need a grid more, so this takes the middle one of several."""
    several = [terms.but(exercise="american", strike=k) for k in ([10] if marches > 2 else [9, 9.5, 10, 10.5, 11])]
    ratio = np.median([node_updates(each, greeks=True) / node_updates(each) for each in several])
    # The Greeks choose grids of their own, which on one asset can come to slightly fewer nodes than the price's.
    assert (0.9 if terms is ONE else 1) <= ratio <= marches


def test_a_batch_has_the_greeks_of_its_members():
    years, rhos = [1, 4, 1, 0.2], [0.3, -0.5, 0.6, 0]
    market = hoc.Market(spot=TWO.spot, vol=TWO.vol, rate=TWO.rate, dividend=TWO.dividend, correlation=rhos)
    option = hoc.Option(hoc.Basket(TWO.weights), "put", strike=10, maturity=years, exercise="american")
    together = hoc.price(option, market, greeks=True, tol=1e-4, threads=1)
    for row in range(4):
        alone = TWO.but(exercise="american", maturity=years[row], correlation=(rhos[row],)).price(greeks=True, tol=1e-4)
        for name in ("vega", "cega", "rho"):
            np.testing.assert_allclose(getattr(together, name)[row], getattr(alone, name), rtol=0, atol=1e-7)


def test_in_the_exercise_region_they_are_the_payoffs():
    result = TWO.but(spot=(5, 5), exercise="american").price(greeks=True)
    assert result.delta.tolist() == [-0.35, -0.65]
    assert not any(np.any(getattr(result, name)) for name in ("gamma", "vega", "cega", "theta", "rho"))


def test_gamma_does_not_ring_at_the_exercise_boundary():
    spots = np.linspace(6.9, 8.2, 131)
    market = hoc.Market(spot=np.c_[spots, spots], vol=[0.25, 0.35], rate=0.05, correlation=0)
    gamma = hoc.price(TWO.but(exercise="american").objects()[0], market, greeks=True, tol=1e-4).gamma[:, 1, 1]
    assert gamma[0] == 0 and gamma[-1] > 0.05
    assert gamma.min() >= 0
    # One rise and one fall: any swing would add to the total variation.
    assert np.abs(np.diff(gamma)).sum() < 2.01 * gamma.max() - gamma[-1]


@pytest.mark.parametrize("exercise", ["european", "american"])
def test_gamma_has_one_peak_near_expiry(exercise):
    spots = np.linspace(9.97, 10.03, 41)
    market = hoc.Market(spot=np.c_[spots, spots], vol=[0.25, 0.35], rate=0.05, correlation=0.3)
    gamma = hoc.price(TWO.but(maturity=3e-5, exercise=exercise).objects()[0], market, greeks=True).gamma[:, 0, 0]
    assert np.count_nonzero(np.diff(np.sign(np.diff(gamma)))) == 1


@pytest.mark.parametrize(
    "changes",
    [
        {"maturity": 0, "spot": (10, 10)},
        {"vol": (0, 0), "spot": (10, 10), "rate": 0, "dividend": (0, 0)},
        {"weights": (1, -1), "strike": 0, "spot": (10, 10), "vol": (0.2, 0.2), "dividend": (0, 0), "correlation": (1,)},
        {"payoff": "min", "kind": "call", "strike": 2, "spot": (10, 10), "exercise": "american"},
    ],
    ids=["expiry", "no volatility", "identical assets", "exercised on the ridge"],
)
def test_no_derivative_is_nan_with_a_warning(changes):
    with pytest.warns(hoc.GreeksWarning, match="delta, gamma"):
        result = TWO.but(**changes).price(greeks=True)
    assert np.isnan(result.delta).all() and np.isnan(result.gamma).all() and np.isfinite(result.price)
