"""The paper's experiment: a small study, and its solution against formulas that it never sees."""

from dataclasses import replace

import numpy as np
import pytest

import gpu_hoc as hoc
from gpu_hoc.api.study import Experiment, Run
from gpu_hoc.engine.runner import engine_for
from gpu_hoc.engine.settings import Settings
from references import Terms, black, european


def in_asset_axes(**settings):
    return replace(engine_for(Settings(**settings), 2), asset_axes=True)


PAPER = Experiment()
X = np.linspace(*PAPER.domain, 141)
SPOTS = np.exp(np.outer(PAPER.vol, X) / PAPER.gamma)  # over the strike


def solve(run, solver="fused"):
    return PAPER.solve(run, in_asset_axes(solver=solver))


@pytest.fixture(scope="module")
def study():
    return hoc.convergence(correlations=[0.8], points=[30, 40, 60, 80], reference=240, domain=(-3, 1.5), maturity=0.5)


def test_orders(study):
    orders = {scheme: slopes for (scheme, _), slopes in study.orders.items()}
    assert orders["compact"][0] >= 3.6 and orders["compact"][1] >= 3.8
    assert max(orders["standard"]) < 2.1
    assert max(orders["unsmoothed"]) < 3


def test_the_march_is_stable_at_any_mesh_ratio(study):
    assert [row.mesh_ratio for row in study.stability] == [0.4, 4, 40, 400]
    assert all(0.9 < row.peak <= 1 and row.linf < 0.02 for row in study.stability)


@pytest.mark.parametrize("rho", [-0.8, 0, 0.8])
def test_the_interior_solves_the_right_equation(rho):
    u = solve(Run(rho, 280, 4))[::2, ::2]
    for i, j in ((100, 100), (90, 104), (108, 92), (96, 96)):
        exact = 1.05 * european(Terms(strike=1, spot=(SPOTS[0, i], SPOTS[1, j]), correlation=(rho,)))
        assert exact > 0.005 and u[i, j] == pytest.approx(exact, abs=1e-5)


def test_each_edge_follows_the_one_asset_formula():
    """The other asset stands still on an edge, so it only lowers the strike."""
    # Near the upper edges a smaller weight keeps the put alive, so that they are tested too.
    experiment = Experiment(weights=(0.05, 0.02))
    u = experiment.solve(Run(0.8, 140, 0.4), in_asset_axes())
    for own, other, grid in ((0, 1, u), (1, 0, u.T)):
        for edge in (0, -1):
            strike = 1 - experiment.weights[other] * SPOTS[other, edge]
            exact = black(1.05 * experiment.weights[own] * SPOTS[own], strike, PAPER.vol[own], -1)
            np.testing.assert_allclose(grid[25:-25, edge], exact[25:-25], atol=2e-6)
    corners = 1 - np.add.outer(0.05 * SPOTS[0, ::140], 0.02 * SPOTS[1, ::140])
    np.testing.assert_allclose(u[::140, ::140], corners, atol=1e-6)


def test_the_papers_lower_edges_carry_the_kink():
    u = solve(Run(0, 140, 0.4))
    for own, other, grid in ((0, 1, u), (1, 0, u.T)):
        strike = 1 - PAPER.weights[other] * SPOTS[other, 0]
        exact = black(1.05 * PAPER.weights[own] * SPOTS[own], strike, PAPER.vol[own], -1)
        np.testing.assert_allclose(grid[25:125, 0], exact[25:125], atol=2e-5)


@pytest.mark.parametrize("run", [Run(-0.8, 30, 0.4), Run(0.5, 31, 40, False), Run(0, 30, 4, True, False)], ids=str)
def test_the_solvers_agree_with_drift(run):
    np.testing.assert_allclose(solve(run), solve(run, "csr"), rtol=0, atol=1e-10)


@pytest.mark.parametrize(
    ("changes", "message"),
    [({"points": [50, 70]}, "divides"), ({"vol": (0, 0.3)}, "vol at position"), ({"domain": (1, 2)}, "domain")],
)
def test_bad_settings(changes, message):
    with pytest.raises(hoc.InputError, match=message):
        hoc.convergence(**changes)
