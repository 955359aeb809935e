"""What American exercise leaves of the grid's pattern, and the quadrature of an American's payoff."""

from itertools import product

import numpy as np
import pytest

import gpu_hoc as hoc
from gpu_hoc.engine.batch import flatten
from gpu_hoc.engine.flat.plan import Plan
from gpu_hoc.engine.flat.problem import Problem
from gpu_hoc.scheme.exercise import exercise_near_boundary, exercise_softly
from references import Terms, random_terms


def offset_of_a_straight_boundary(choose, normal, phase):
    """The steady price less d², far from a boundary with this lattice vector as its normal. A step costs 1."""
    cell = 3**0.5 / np.hypot(*normal)
    reach, far = sum(normal), int(7 / cell)
    distance = (np.arange(-far, far + reach + 1) + phase) * cell
    taps = np.zeros(2 * reach + 1)
    for i, j in product((-1, 0, 1), repeat=2):
        taps[reach + i * normal[0] + j * normal[1]] += (4 - 3 * i * i) * (4 - 3 * j * j) / 36
    price = np.maximum(distance, 0) ** 2
    for _ in range(400):
        waiting = np.convolve(price, taps, "valid") - 1
        price[reach:-reach] = choose(np, 0 * waiting, waiting, 1 + 0 * waiting)
        offset = price[-reach - 1] - distance[-reach - 1] ** 2
        price[:reach], price[-reach:] = price[reach], distance[-reach:] ** 2 + offset
    return offset


def test_the_soft_choice_adds_nothing_to_the_price():
    assert abs(offset_of_a_straight_boundary(exercise_softly, (7, 4), 0)) < 2e-4


@pytest.mark.parametrize(("normal", "share"), [((1, 0), 0.1), ((1, 1), 0.01), ((2, 1), 0.01)])
def test_the_soft_choice_hardly_feels_where_the_nodes_lie(normal, share):
    soft, sharp = (
        np.ptp([offset_of_a_straight_boundary(choose, normal, phase) for phase in np.arange(8) / 8])
        for choose in (exercise_softly, exercise_near_boundary)
    )
    assert soft <= share * sharp


def test_a_ridge_s_price_is_smooth_as_its_tip_passes_the_nodes():
    terms = Terms("max", correlation=(0.5,), strike=np.linspace(9.3, 10.1, 33), exercise="american")
    prices = terms.price(steps=192).price
    strikes = terms.strike - terms.strike.mean()
    assert np.std(prices - np.polyval(np.polyfit(strikes, prices, 4), strikes)) <= 5e-6 * terms.scale


def test_fewer_lines_cost_a_price_nothing(monkeypatch):
    rng, thinned = np.random.default_rng(2), 0
    contracts = [random_terms(rng).but(correlation=(rho,), exercise="american") for rho in (-1, -0.99, -0.8) * 10]
    prices = [terms.price(tol=1e-4).price for terms in contracts]
    for terms in contracts:
        problem = Problem.of(flatten(*terms.objects())[0])[0]
        plan = Plan.first(problem, False, 1e-4)
        thinned += plan.for_the_spot(problem, 1e-4).frame.spacing[0, 0] > 3 * plan.frame.spacing[0, 0]
    monkeypatch.setattr(Plan, "for_the_spot", lambda plan, *rest: plan)
    assert thinned >= 10
    for terms, price in zip(contracts, prices, strict=True):
        assert hoc.price(*terms.objects(), tol=1e-4).price == pytest.approx(price, abs=2e-6 * terms.scale)
