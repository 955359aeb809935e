"""The adjoint march against bumps, and American Greeks where they are hardest."""

import warnings
from functools import partial
from unittest import mock

import numpy as np
import pytest

import early
import gpu_hoc as hoc
from differences import bumped, in_the_spots, misses, shares
from gpu_hoc.backends import host
from gpu_hoc.engine import solve
from gpu_hoc.engine.flat.greeks import american, assemble
from gpu_hoc.engine.flat.levels import GridSequence
from gpu_hoc.engine.flat.plan import Plan
from gpu_hoc.engine.result import GREEKS
from grids import ONE, THREE, TWO, WITH_SLOPES
from references import Terms, european

pytestmark = pytest.mark.filterwarnings("error")
EXCHANGE = TWO.but(kind="call", strike=0, weights=(1, -1), dividend=(0.08, 0.01), exercise="american")


@pytest.mark.parametrize("name", WITH_SLOPES)
def test_the_adjoint_gives_the_slopes_of_bumps(name):
    march = WITH_SLOPES[name]
    adjoint, bumps, slopes = march.run(solver="fused"), march.run(solver="csr"), len(march.terms.spot) ** 2 + 1
    assert np.abs(bumps[:, -slopes:]).max() > 0.1
    np.testing.assert_allclose(adjoint[:, :-slopes], bumps[:, :-slopes], rtol=0, atol=1e-10)
    np.testing.assert_allclose(adjoint[:, -slopes:], bumps[:, -slopes:], rtol=0, atol=1e-5)


@pytest.mark.parametrize("width", [2, 4])
def test_narrower_vector_builds_have_the_same_slopes(width, monkeypatch):
    if width >= host.widest()[0]:
        pytest.skip("this is the processor's own width, or wider")
    expected = [march.run(solver="fused") for march in WITH_SLOPES.values()]
    monkeypatch.setattr(host, "widest", lambda: (width, host.load(width)))
    for march, slopes in zip(WITH_SLOPES.values(), expected, strict=True):
        np.testing.assert_allclose(march.run(solver="fused"), slopes, rtol=0, atol=1e-7)


@pytest.mark.parametrize("terms", [ONE, TWO, TWO.but(correlation=(1,)), TWO.but(rate=0, dividend=(0, 0))], ids=str)
def test_bumps_stand_in_where_there_is_no_adjoint(terms, monkeypatch):
    terms = terms.but(exercise="american")
    expected = terms.price(greeks=True, backend="numpy")
    on_csr = terms.price(greeks=True, backend="numpy", solver="csr")
    monkeypatch.setattr(solve, "_MOST_TAPE", 0)
    monkeypatch.setattr(solve.Engine, "with_slopes", lambda *arguments: pytest.fail("it made a tape"))
    for found in (on_csr, terms.price(greeks=True, backend="numpy")):
        assert max(misses(terms, found, {name: getattr(expected, name) for name in GREEKS}).values()) <= 0.1


@pytest.mark.parametrize(
    "changes", [{"correlation": (rho,)} for rho in (1, -1, 0.9995, -0.999)] + [{"vol": (0.3, 0)}], ids=str
)
def test_a_sliver_needs_no_bumps_and_leaves_the_price_its_promise(changes, monkeypatch):
    monkeypatch.setattr(assemble, "_priced", lambda *arguments: pytest.fail("it needed bumps"))
    monkeypatch.setattr(Plan, "for_the_spot", lambda *arguments: pytest.fail("it needed a march of its own"))
    terms = EXCHANGE.but(spot=(10, 10.3), **changes)
    result = terms.price(greeks=True)
    assert abs(result.price - early.by_one_asset(terms)) <= result.error <= terms.allowed(1e-5)
    expected = bumped(early.by_one_asset, terms, 2e-3, 1e-5)
    assert all(true <= stated <= 1 for _, true, stated in shares(terms, result, expected))


def test_a_sliver_does_not_hide_that_the_spot_is_exercised():
    terms = EXCHANGE.but(correlation=(1,))
    spots = np.c_[[10.2, 10.4, 10.5, 10.66, 10.7, 11], np.full(6, 10)]
    market = hoc.Market(spot=spots, vol=terms.vol, rate=terms.rate, dividend=terms.dividend, correlation=1)
    exact = np.array([early.by_one_asset(terms.but(spot=tuple(spot))) for spot in spots])
    exercised = exact - spots @ [1, -1] < 1e-6
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hoc.GreeksWarning)
        result = hoc.price(terms.objects()[0], market, greeks=True)
    assert exercised.sum() == 3 and (np.abs(result.price - exact) <= result.error).all()
    np.testing.assert_array_equal((result.gamma == 0).all(axis=(1, 2)), exercised)


def test_three_assets_with_two_alike_are_two():
    three = THREE.but(spot=(10,) * 3, vol=(0.25, 0.25, 0.35), dividend=(0,) * 3, weights=(0.2, 0.3, 0.5))
    three = three.but(correlation=(1, 0.3, 0.3), exercise="american")
    two = three.but(spot=(10, 10), vol=(0.25, 0.35), dividend=(0, 0), weights=(0.5, 0.5), correlation=(0.3,))
    found, split = two.price(greeks=True, tol=1e-6), np.array([[0.4, 0], [0.6, 0], [0, 1]])
    expected = {"delta": split @ found.delta, "gamma": split @ found.gamma @ split.T, "vega": split @ found.vega}
    assert max(misses(three, three.price(greeks=True), expected | {"rho": found.rho}).values()) <= 1


@pytest.mark.parametrize("exercise", ["american", hoc.Bermudan([1e-4])], ids=["american", "bermudan"])
@pytest.mark.parametrize("deviations", [4, 4.5, 5])
def test_gamma_sees_a_strike_at_the_edge_of_the_price_s_domain(deviations, exercise):
    """With no dividend this call is never exercised early."""
    terms = ONE.but(kind="call", maturity=4e-4, dividend=(0,), strike=9.5 * np.exp(deviations * 0.006))
    expected = bumped(european, terms, 2e-4, 1e-6)
    result = terms.but(exercise=exercise).price(greeks=True)
    assert misses(terms, result, expected)["gamma"] <= 1


SINGULAR = {
    "a basket that turns back": Terms(correlation=(-1,), exercise="american"),
    "a minimum near its corner": Terms(
        "min", "put", 92, 2.9, 0.07, (81, 93), (0.32, 0.315), (0.066, 0.016), (1, 1), (-1,), "american"
    ),
}


@pytest.mark.parametrize("name", SINGULAR)
def test_one_factor_against_a_tree(name):
    terms, tree = SINGULAR[name], partial(early.on_a_line, cells=48)
    result = terms.price(greeks=True)
    assert abs(result.price - tree(terms)) <= terms.allowed(1e-5)
    assert max(misses(terms, result, in_the_spots(tree, terms, 0.018)).values()) <= 1


def test_a_price_that_its_greeks_grids_miss_takes_its_own():
    terms = EXCHANGE.but(vol=(0.6, 0.5), correlation=(0.18,), maturity=9, dividend=(0.12, 0.1), spot=(10.0, 9.0))
    result = terms.price(greeks=True)
    assert result.price == terms.price().price
    assert abs(result.price - early.by_one_asset(terms)) <= result.error


def test_the_crops_of_a_fine_grid_spare_gamma():
    """At a rate of zero this put is never exercised early."""
    terms = Terms(strike=9.1, rate=0, vol=(0.08, 0.2), correlation=(0.74,))
    with mock.patch.object(GridSequence, "first_level", lambda self, *rest: self.level_of(np.array([12]))):
        result = terms.but(exercise="american").price(greeks=True)
    expected = {"gamma": in_the_spots(european, terms, 5e-4)["gamma"]}
    assert all(true <= stated for _, true, stated in shares(terms, result, expected))


def test_a_bump_that_bends_says_so(monkeypatch):
    """Just above the least that this basket can be worth, its price turns quickly with the correlation."""
    terms = Terms(strike=9.19, correlation=(-1,), exercise="american")
    expected = terms.price(greeks=True)
    monkeypatch.setattr(american, "takes", lambda problem, *rest: np.zeros(len(problem), dtype=bool))
    # Bumps of the spots would take seconds.
    for step in ("_merge_bumps", "spread_kinks"):
        monkeypatch.setattr(assemble, step, lambda *arguments: None)
    with pytest.warns(hoc.GreeksWarning) as warned:
        found = terms.price(greeks=True)
    assert any("cega" in str(warning.message) for warning in warned)
    assert misses(terms, found, {"cega": expected.cega})["cega"] > 1
