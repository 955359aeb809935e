"""The accuracy promise, against references that share no code with the solver."""

import numpy as np
import pytest

import gpu_hoc as hoc
from early import on_triangles
from gpu_hoc.engine import solve
from grids import ONE, THREE, TWO
from references import (
    Terms,
    american,
    american_limit,
    bermudan,
    european,
    exchange,
    first_passage,
    in_units_of_the_first,
    random_terms,
)

PAYOFFS = ["basket", "spread", "max", "min"]


def check(terms, exact, promise, slack=0.0, **settings):
    """`slack` is the reference's own error over the scale."""
    result = terms.price(**settings)
    assert result.converged and result.error <= terms.allowed(promise)
    assert abs(result.price - exact) <= result.error + slack * terms.scale, terms


def exchange_terms(rng, hard=False):
    return random_terms(rng, "spread", hard=hard).but(kind="call", strike=0, weights=(1, -1), exercise="american")


@pytest.mark.parametrize("hard", [False, True])
@pytest.mark.parametrize("payoff", PAYOFFS)
def test_two_assets(payoff, hard):
    rng = np.random.default_rng(11)
    for number in range(30):
        terms = random_terms(rng, payoff, hard=hard)
        exact = european(terms)
        check(terms, exact, 1e-6)
        check(terms, exact, 1e-8, tol=1e-8)
        if number < 2:
            check(terms, exact, 1e-6, solver="csr")


@pytest.mark.parametrize("payoff", PAYOFFS)
def test_asset_axes(payoff):
    rng = np.random.default_rng(12)
    for _ in range(3):
        terms = random_terms(rng, payoff)
        check(terms, european(terms), 1e-5, tol=1e-5, axes="assets")


@pytest.mark.parametrize("payoff", PAYOFFS)
def test_three_assets(payoff):
    rng = np.random.default_rng(13)
    for _ in range(3):
        terms = random_terms(rng, payoff, 3)
        check(terms, european(terms), 1e-5)


@pytest.mark.parametrize("correlation", [(1, 1, 1), (-0.5, -0.5, -0.5), (1, -1, -1), (0.6, 0.8, 0)])
def test_three_assets_with_a_singular_matrix(correlation):
    terms = THREE.but(correlation=correlation)
    check(terms, european(terms, panels=120), 1e-5)


@pytest.mark.parametrize(
    "changes",
    [
        {"vol": (0, 0.3)},
        {"vol": (0, 0), "strike": 11},
        {"maturity": 0},
        {"maturity": 1e-9},
        {"spot": (0, 10)},
        {"weights": (1, 0)},
        {"weights": (-1, -2), "strike": -28},
        {"strike": 0, "kind": "call"},
        {"strike": 1e4},
        {"vol": (1.2, 1), "maturity": 8, "kind": "call"},
        {"rate": -0.05, "dividend": (-0.1, 0.2), "maturity": 10, "kind": "call"},
        {"payoff": "max", "kind": "call", "strike": -1},
        {"payoff": "min", "kind": "call", "vol": (0.3, 0.3), "correlation": (1,), "spot": (10, 10)},
        {"payoff": "min", "spot": (0, 10)},
    ],
    ids=str,
)
@pytest.mark.parametrize("solver", ["fused", "csr"])
def test_awkward_inputs(changes, solver):
    terms = TWO.but(**changes)
    check(terms, european(terms), 1e-6, slack=1e-13, solver=solver)


@pytest.mark.parametrize(
    ("terms", "published", "digits"),
    [
        # BENCHOP problem 6, as given in its test scripts.
        (Terms("basket", "call", 0, 1, 0.03, (100, 90), (0.15, 0.15), (0, 0), (1, -1), (0.5,)), 12.021727425647768, 0),
        # Dempster and Hong (2002) and Haug (1998), as given in QuantLib's test suite.
        (
            Terms("basket", "call", 2, 1, 0.1, (100, 96), (0.2, 0.1), (0.05, 0.05), (1, -1), (0.5,)),
            7.542323895849758,
            0,
        ),
        (Terms("max", "call", 98, 0.5, 0.05, (100, 105), (0.11, 0.16), (0.06, 0.09), (1, 1), (0.63,)), 8.0701, 1e-4),
        (Terms("min", "put", 98, 0.5, 0.05, (100, 105), (0.11, 0.16), (0, 0), (1, 1), (0.63,)), 2.0376, 1e-4),
    ],
)
def test_published_prices(terms, published, digits):
    check(terms, published, 1e-6, slack=digits / terms.scale)


@pytest.mark.parametrize("hard", [False, True])
def test_american_exchange_options(hard):
    rng = np.random.default_rng(14)
    for number in range(15):
        terms = exchange_terms(rng, hard)
        check(terms, exchange(terms), 1e-5, solver="csr" if number == 0 else "fused")


@pytest.mark.parametrize(
    "terms",
    [
        Terms("max", "call", 112.22, 1, 0.0728, (115.14, 121.3), (0.2534, 0.1116), (0.0289, 0.0256), (1, 1), (-1,)),
        Terms(
            "min", "put", 107.58, 2.26, 0.0116, (88.69, 108.31), (0.2415, 0.4359), (0.0326, 0.0351), (1, 1), (0.444,)
        ),
        Terms(
            "max",
            "call",
            140.012,
            1.71403,
            0.052825,
            (129.193, 108.656),
            (0.301783, 0.481797),
            (0.015989, 0.015802),
            (1, 1),
            (-0.817507,),
        ),
    ],
    ids=["shallow max", "shallow min", "irregular max"],
)
def test_american_errors_that_coarse_grids_hide(terms):
    terms = terms.but(exercise="american")
    check(terms, terms.price(tol=1e-6).price, 1e-5)


def test_american_next_to_the_boundary():
    terms = exchange_terms(np.random.default_rng(0)).but(vol=(0.2, 0.15), dividend=(0.1, 0.02), maturity=2)
    spots = np.linspace(88, 97, 28)
    exact = [exchange(terms.but(spot=(100, spot))) for spot in spots]
    assert exact[0] == pytest.approx(100 - spots[0]) and exact[-1] > 100 - spots[-1] + 0.1
    for spot, value in zip(spots, exact, strict=True):
        check(terms.but(spot=(100, spot)), value, 1e-5)


@pytest.mark.parametrize("vol", [0.005, 0.02, 0.06])
@pytest.mark.parametrize(("rate", "dividend"), [(0.15, 0), (0.05, 0.2), (0, 0.1), (-0.02, 0)])
def test_american_when_drift_dominates(vol, rate, dividend):
    terms = ONE.but(spot=(10,), vol=(vol,), rate=rate, dividend=(dividend,), maturity=5, exercise="american")
    check(terms, american("put", 10, 10, vol, rate, dividend, 5), 1e-5, slack=1e-6)


def test_american_with_two_boundaries():
    """With dividend < rate < 0 a put is exercised between two spots, and held below them."""
    for spot in (3, 6.5, 9.5):
        terms = ONE.but(spot=(spot,), vol=(0.1,), rate=-0.02, dividend=(-0.05,), maturity=3, exercise="american")
        check(terms, american_limit(terms, (128, 256, 512), 3001), 1e-5, slack=1e-6)


def test_american_without_volatility_waits_for_the_best_time():
    terms = TWO.but(spot=(10, 10), vol=(0, 0), rate=0.05, dividend=(0.2, 0.2), maturity=20, exercise="american")
    best = np.log(4) / 0.15
    check(terms, 10 * (np.exp(-0.05 * best) - np.exp(-0.2 * best)), 1e-5)


@pytest.mark.parametrize("terms", [TWO, TWO.but(payoff="max", kind="call", dividend=(0.1, 0.08))])
def test_american_against_a_limit_of_bermudans(terms):
    check(terms.but(exercise="american"), american_limit(terms, nodes=301), 1e-5, slack=1e-6)


def test_american_on_a_ridge():
    """With no strike and no dividends, a call on the minimum is best exercised when the assets first meet.

    That pays the smaller asset whether they meet or not, so it is worth the smaller spot. A march that
    missed the ridge would lose value at first order.
    """
    terms = TWO.but(payoff="min", kind="call", strike=0, spot=(10, 8.5), dividend=(0, 0), exercise="american")
    check(terms, 8.5, 1e-5)
    # A negative dividend on the smaller asset makes waiting for that meeting strictly better.
    terms = terms.but(dividend=(0, -0.03))
    check(terms, first_passage(terms), 1e-5)


def test_american_on_three_assets():
    terms = THREE.but(kind="call", strike=0, weights=(1, -0.5, -0.45), dividend=(0.07, 0.01, 0.02), exercise="american")
    check(terms, american_limit(in_units_of_the_first(terms), nodes=301), 1e-4, slack=1e-6)


@pytest.mark.parametrize("times", [[0.3, 0.31, 0.9], [1e-4, 0.5], [0.9999], np.arange(1, 53) / 52], ids=len)
def test_bermudan_dates_are_hit_exactly(times):
    terms = exchange_terms(np.random.default_rng(3)).but(maturity=1, dividend=(0.1, 0.01), spot=(100, 80))
    check(terms.but(exercise=hoc.Bermudan(times)), exchange(terms, np.union1d(times, 1)), 1e-5, slack=1e-8)


@pytest.mark.parametrize("payoff", PAYOFFS)
def test_bermudan_payoffs(payoff):
    rng = np.random.default_rng(15)
    for kind in ("call", "put"):
        terms = random_terms(rng, payoff).but(kind=kind)
        dated = terms.but(exercise=hoc.Bermudan(terms.maturity * np.arange(1, 6) / 5))
        check(dated, bermudan(terms, 5, 601), 1e-5, slack=1e-6)


def test_the_three_asset_bermudan_max_call():
    """Andersen and Broadie (2004), as quoted in public replications: [18.661, 18.728]."""
    dates = hoc.Bermudan(np.arange(1, 10) / 3)
    terms = Terms("max", "call", 100, 3, 0.05, (100,) * 3, (0.2,) * 3, (0.1,) * 3, (1,) * 3, (0,) * 3, dates)
    assert 18.661 < terms.price().price < 18.728


def test_an_unreachable_tolerance_is_reported_and_the_rest_kept(monkeypatch):
    monkeypatch.setattr(solve, "_MOST_WORK", 1e7)
    option, _ = TWO.but(exercise="american").objects()
    market = hoc.Market(spot=[[300, 300], [10, 10]], vol=[0.25, 0.35], rate=0.05, correlation=0)
    with pytest.raises(hoc.ConvergenceError, match=r"1 of 2 .* position \[1\].*raise tol") as caught:
        hoc.price(option, market, tol=4e-7)
    assert caught.value.result.converged.tolist() == [True, False]
    assert caught.value.result.error[1] > 4e-6


def test_three_ridges_against_a_walk_on_triangles():
    terms = THREE.but(payoff="min", kind="call", strike=0, maturity=0.5, vol=(0.3, 0.35, 0.25), exercise="american")
    terms = terms.but(spot=tuple(100 * np.exp([-0.12, 0.08, 0])), dividend=(-0.15, -0.05, -0.1), correlation=(0.4,) * 3)
    result, exact = terms.price(), on_triangles(terms)
    assert exact - terms.intrinsic > 1 and abs(result.price - exact) <= result.error


def test_a_put_on_the_maximum_of_three_settles_on_coarse_grids(node_updates):
    terms = Terms(
        "max", "put", 40, 0.6, 0.05, (40, 41, 39), (0.2, 0.3, 0.45), (0,) * 3, (1,) * 3, (0.5,) * 3, "american"
    )
    assert node_updates(terms) < 60e6


@pytest.mark.parametrize("copied", [(0, 1, 1), (0, 0, 1), (1, 0, 1)], ids=str)
def test_two_identical_assets_of_three_make_one_ridge(copied):
    two = TWO.but(payoff="min", kind="call", strike=0, spot=(10, 8.5), dividend=(0, -0.03), exercise="american")
    each = {name: tuple(getattr(two, name)[k] for k in copied) for name in ("spot", "vol", "dividend")}
    three = two.but(**each, correlation=tuple(two.matrix[np.ix_(copied, copied)][np.triu_indices(3, 1)]))
    result = three.price(tol=3e-4)
    assert abs(result.price - first_passage(two)) <= result.error
