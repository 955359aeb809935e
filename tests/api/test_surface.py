from dataclasses import replace

import numpy as np
import pytest

import gpu_hoc as hoc
from gpu_hoc.api import surfaces
from grids import THREE, TWO
from references import Terms, european, exchange

SIDES = {"spot1": np.linspace(5, 16, 6), "spot2": np.linspace(6, 14, 5)}


def pointwise(terms, surface, **settings):
    spots = np.tile(np.array(terms.spot, dtype=float), (*surface.price.shape, 1))
    spots[..., 0], spots[..., 1] = surface.spot1[:, None], surface.spot2
    market = hoc.Market(
        spot=spots, vol=terms.vol, rate=terms.rate, dividend=terms.dividend, correlation_matrix=terms.matrix
    )
    return hoc.price(terms.objects()[0], market, greeks=True, **settings)


@pytest.mark.parametrize(
    ("terms", "settings"),
    [
        (TWO, {}),
        (TWO, {"solver": "csr"}),
        (TWO, {"axes": "assets", "tol": 1e-5}),
        (TWO.but(payoff="max", kind="call"), {}),
        (TWO.but(weights=(1, -1), strike=1, correlation=(0.9,)), {}),
        (TWO.but(correlation=(1,)), {}),
        (TWO.but(vol=(0, 0.3)), {}),
    ],
)
def test_european_right_up_to_the_edges(terms, settings):
    found = hoc.surface(*terms.objects(), **SIDES, **settings)
    for i, j in np.ndindex(found.price.shape):
        point = terms.but(spot=(found.spot1[i], found.spot2[j]))
        assert abs(found.price[i, j] - european(point)) <= found.error[i, j] <= settings.get("tol", 1e-6) * point.scale
    expected = pointwise(terms, found)
    np.testing.assert_allclose(found.delta, expected.delta, atol=1e-4)
    np.testing.assert_allclose(found.gamma, expected.gamma, atol=1e-4)
    assert not found.exercise.any()


@pytest.mark.parametrize("terms", [THREE, TWO.but(exercise=hoc.Bermudan([0.3, 0.6]))], ids=["three", "bermudan"])
def test_other_contracts_match_price(terms):
    found = hoc.surface(*terms.objects(), **SIDES)
    expected = pointwise(terms, found)
    assert (np.abs(found.price - expected.price) <= found.error + expected.error).all()
    np.testing.assert_allclose(found.gamma, expected.gamma, atol=2e-4)


def test_an_american_surface_comes_from_one_march(monkeypatch):
    singly, real = [], surfaces.price_batch
    monkeypatch.setattr(surfaces, "price_batch", lambda batch, *rest: singly.append(len(batch)) or real(batch, *rest))
    terms = TWO.but(kind="call", strike=0, weights=(1, -1), dividend=(0.08, 0.02), exercise="american")
    found = hoc.surface(*terms.objects())
    assert singly[0] <= 0.05 * found.price.size
    exact = np.array([[exchange(terms.but(spot=(a, b))) for b in found.spot2[::4]] for a in found.spot1[::4]])
    scale, intrinsic = found.spot1[::4, None] + found.spot2[::4], found.spot1[::4, None] - found.spot2[::4]
    assert (np.abs(found.price[::4, ::4] - exact) <= 1e-5 * scale).all()
    assert found.exercise.any() and (found.exercise[::4, ::4] == (exact - intrinsic < 1e-7 * scale)).all()
    assert found.gamma[..., 0, 0].min() > -1e-5 and (found.delta[found.exercise] == [1, -1]).all()


def test_bad_requests():
    option, market = TWO.objects()
    with pytest.raises(hoc.InputError, match="one contract"):
        hoc.surface(option, hoc.Market(spot=10, vol=0.2, correlation=[0, 0.5]))
    with pytest.raises(hoc.InputError, match=r"spot1 must be .* increasing"):
        hoc.surface(option, market, spot1=[3, 2])


@pytest.mark.filterwarnings("ignore::gpu_hoc.GreeksWarning")
@pytest.mark.parametrize("rho", [-0.6, 0, 0.6])
def test_an_american_surface_is_convex_and_knows_its_errors(rho):
    terms = Terms(exercise="american", correlation=(rho,))
    found = hoc.surface(*terms.objects())
    assert found.gamma[..., 0, 0].min() >= 0 and np.linalg.eigvalsh(found.gamma).min() >= -1e-12
    line = replace(found, spot1=found.spot1[8:9], price=found.price[8:9])
    single = pointwise(terms, line)
    slack = found.greek_errors["gamma"][8:9] + single.greek_errors["gamma"]
    assert np.mean(np.abs(found.gamma[8:9] - single.gamma) <= slack) > 0.97


@pytest.mark.filterwarnings("ignore::gpu_hoc.GreeksWarning")
def test_the_boundary_is_drawn_between_the_spots():
    """An exchange option is exercised beyond a straight line through the origin."""
    terms = TWO.but(kind="call", strike=0, weights=(1, -1), dividend=(0.08, 0.02), exercise="american")
    panel = hoc.surface(*terms.objects()).plot().axes[0]
    drawn = np.vstack([path.vertices for path in panel.collections[-1].get_paths()])
    ratio = drawn[:, 0] / drawn[:, 1]
    # A staircase through the spots would stray by 2%.
    assert len(drawn) > 15 and np.ptp(ratio) < 0.004 * ratio.mean()
    inside, outside = (terms.but(spot=(10 * ratio.mean() * k, 10)) for k in (1.005, 0.995))
    assert exchange(inside) - inside.intrinsic < 1e-6 < exchange(outside) - outside.intrinsic
