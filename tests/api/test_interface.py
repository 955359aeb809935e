"""Shapes, immutability, bad input and imports."""

import dataclasses
import pickle
import subprocess
import sys

import numpy as np
import pytest

import gpu_hoc as hoc
from gpu_hoc.api import lone_european
from gpu_hoc.backends import host
from gpu_hoc.engine import runner


def priced(payoff=None, kind="put", option=(), market=(), **settings):
    option = hoc.Option(payoff or hoc.Basket([0.35, 0.65]), kind, **{"strike": 10, "maturity": 1, **dict(option)})
    market = hoc.Market(**{"spot": [10, 10], "vol": [0.25, 0.35], "correlation": 0.3, **dict(market)})
    return hoc.price(option, market, **settings)


class WorkError(Exception):
    pass


@pytest.fixture
def no_work(monkeypatch):
    def work(*arguments):
        raise WorkError

    monkeypatch.setattr(runner, "price_compiled", work)
    monkeypatch.setattr(runner.flat, "_priced", work)
    monkeypatch.setattr(lone_european, "_call", work)


THREE = {"spot": [10] * 3, "vol": 0.2}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"market": {"spot": [[10, 10], [10, np.nan]]}}, r"spot at position \[1, 1\] is nan"),
        ({"market": {"vol": [0.2, -0.1]}}, r"vol at position \[1\] is -0.1"),
        ({"market": {"vol": [25, 35]}}, r"vol at position \[0\] is 25.0.*as a fraction"),
        ({"market": {"rate": np.inf}}, "rate is inf"),
        ({"market": {"rate": "high"}}, "rate must be a real number"),
        ({"market": {"rate": 1j}}, "rate must be a real number"),
        ({"market": {"spot": [[1, 2], [3]]}}, "spot must be .* regular array"),
        ({"market": {"correlation": [0, 1.01]}}, r"correlation at position \[1\] is 1.01"),
        ({"market": {"correlation": None}}, "need a correlation"),
        ({"market": {"correlation_matrix": np.eye(2)}}, "exactly one"),
        ({"market": {"correlation": None, "correlation_matrix": [[1, 0.2], [0.3, 1]]}}, "symmetric"),
        ({"market": {"correlation": None, "correlation_matrix": [[0.9, 0], [0, 1]]}}, "diagonal"),
        ({"market": {"correlation": None, "correlation_matrix": np.eye(3)}}, "there are 2 assets"),
        ({"market": {"vol": [0.1] * 3}}, "spot has 2, vol has 3"),
        (
            {"payoff": hoc.Max(), "market": {**THREE, "correlation": [0, -0.6]}},
            r"eigenvalue at position \[1\] is -0\.(2|19)",
        ),
        ({"payoff": hoc.Max(), "market": THREE, "axes": "assets"}, "unstable"),
        (
            {"payoff": hoc.Max(), "option": {"exercise": "american"}, "market": {"spot": [1] * 4, "vol": 0.2}},
            "cannot price (American exercise|four or five assets)",
        ),
        ({"option": {"maturity": [1, -1]}}, r"maturity at position \[1\] is -1"),
        ({"option": {"strike": [1, 2, 3]}, "market": {"rate": [0, 0]}}, r"broadcast: strike \(3,\), rate \(2,\)"),
        ({"option": {"exercise": "bermudan"}}, r"Bermudan\(times\)"),
        ({"option": {"exercise": hoc.Bermudan([2])}}, "last Bermudan time"),
        ({"kind": "straddle"}, "kind is 'straddle'"),
        ({"payoff": hoc.Max}, "payoff is"),
        ({"tol": 0}, "tol is 0"),
        ({"tol": np.nan}, "tol is nan"),
        ({"backend": "cuda"}, "backend is 'cuda'"),
        ({"points": 3}, "points is 3"),
        ({"steps": 2.5}, "steps is 2.5"),
        ({"threads": 0}, "threads is 0"),
        ({"points": 60_000}, "points is 60000.*memory"),
    ],
)
def test_bad_input_is_refused_before_any_work(arguments, message, no_work):
    with pytest.raises(hoc.InputError, match=message):
        priced(**arguments)


@pytest.mark.parametrize("arguments", [{}, {"solver": "csr"}, {"points": 9}, {"option": {"exercise": "american"}}])
def test_every_route_counts_as_work(arguments, no_work):
    with pytest.raises(WorkError):
        priced(**arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"market": {"vol": [0.2, 25]}, "option": {"maturity": 0.2}}, r"vol at position \[1\] is 25.*give 0.25"),
        ({"market": {"rate": 5}}, "rate is 5, which is read as 500%"),
        ({"market": {"dividend": -2}}, "dividend is -2"),
        ({"option": {"maturity": 180}}, "for days give 180 / 365"),
        ({"market": {"correlation": [[1, 0.3], [0.3, 1]]}}, "correlation_matrix="),
        ({"payoff": hoc.Max(), "market": {**THREE, "correlation": [0.1, 0.2, 0.3]}}, "batch of three markets"),
        ({"payoff": hoc.Basket([0.5])}, "one weight and the market has 2 assets"),
    ],
)
def test_a_probable_mistake_is_priced_with_a_warning(arguments, message):
    with pytest.warns(hoc.InputWarning, match=message) as caught:
        assert priced(**arguments).converged.all()
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.filterwarnings("error")
def test_sweeps_that_resemble_mistakes_get_no_warning():
    assert priced(market={"correlation": [0.1, 0.2, 0.3]}).price.shape == (3,)
    assert priced(market={"correlation": [[0.1, 0.2], [0.3, 0.4]]}).price.shape == (2, 2)
    assert priced(hoc.Max(), market={**THREE, "correlation": [[0.1], [0.2], [0.3]]}).price.shape == (3, 1)


@pytest.mark.parametrize("count", [2, 3, 11])
def test_a_spot_ladder_on_one_asset_gets_the_hint_about_the_last_axis(count):
    with pytest.raises(hoc.InputError, match=r"last axis.*\(\.\.\., 1\)") as caught:
        priced(hoc.Basket([1]), market={"spot": np.linspace(9, 11, count), "vol": 0.2, "correlation": None})
    assert "correlation" not in str(caught.value)


def test_words_may_have_any_case():
    assert priced(kind=["Call", " PUT"]).price.tolist() == priced(kind=["call", "put"]).price.tolist()
    option = hoc.Option(hoc.Max(), "Call", strike=1, maturity=1, exercise="American")
    assert (option.kind, option.exercise) == ("call", "american")


def test_results_read_well():
    assert repr(priced(backend="numpy")).startswith("Result(price=1.06")
    table = priced(option={"strike": [[9], [10]]}, market={"correlation": np.linspace(0, 0.9, 500)}, greeks=True)
    surface = hoc.surface(
        hoc.Option(hoc.Max(), "put", strike=1, maturity=1), hoc.Market(spot=[1, 1], vol=0.2, correlation=0)
    )
    assert "shape=(2, 500)" in repr(table) and len(repr(table)) < 120 and len(repr(surface)) < 120
    frame = table.to_frame()
    assert list(frame.columns[:4]) == ["price", "error", "converged", "delta1"] and len(frame) == 1000
    assert frame.loc[(1, 7), "gamma12"] == table.gamma[1, 7, 0, 1] and frame.loc[(0, 3), "rho"] == table.rho[0, 3]
    assert priced().to_frame().to_dict("list")["price"] == [priced().price]


def test_everything_broadcasts():
    strikes, rhos = np.array([9, 10, 11])[:, None], [-0.5, 0.5]
    result = priced(option={"strike": strikes}, market={"correlation": rhos}, greeks=True)
    assert result.price.shape == result.error.shape == result.converged.shape == result.theta.shape == (3, 2)
    assert result.delta.shape == result.vega.shape == (3, 2, 2)
    assert result.gamma.shape == result.cega.shape == (3, 2, 2, 2)
    one = priced(option={"strike": 11}, market={"correlation": -0.5}, greeks=True)
    assert one.price.shape == () and one.price.dtype == np.float64
    np.testing.assert_allclose(result.gamma[2, 0], one.gamma, rtol=1e-9)


def test_an_empty_batch():
    assert priced(market={"correlation": []}, greeks=True).gamma.shape == (0, 2, 2)


def test_a_fixed_grid_claims_no_accuracy():
    result = priced(points=33, steps=10)
    assert np.isfinite(result.price) and np.isnan(result.error) and not result.converged


def test_objects_are_frozen_copies():
    spot = np.array([10.0, 10.0])
    market = hoc.Market(spot=spot, vol=0.2, correlation=0)
    spot[0] = -1
    assert pickle.loads(pickle.dumps(market)).spot.tolist() == [10, 10]
    with pytest.raises(dataclasses.FrozenInstanceError):
        priced().price = 0


def test_without_compiled_kernels(monkeypatch, command):
    monkeypatch.setattr(host, "widest", lambda: None)
    assert priced(backend="numpy").solver == "csr"
    with pytest.raises(hoc.BackendError, match="compiler"):
        priced(backend="numpy", solver="fused")
    done = command("sweep", "--count", 3, "--backend", "numpy")
    assert done.status == 0 and done.err.count("slower") == 1


def test_the_thread_count_can_come_from_the_environment(monkeypatch):
    monkeypatch.setenv("GPU_HOC_THREADS", "many")
    with pytest.raises(hoc.InputError, match="GPU_HOC_THREADS is 'many'"):
        priced()


def test_pricing_imports_no_heavy_library():
    script = (
        "import sys, gpu_hoc as hoc\n"
        "hoc.price(hoc.Option(hoc.Max(), 'put', strike=1, maturity=1), hoc.Market(spot=1, vol=0.2), backend='numpy')\n"
        "hoc.price_book, hoc.surface, hoc.convergence\n"
        "print(*sys.modules)"
    )
    loaded = set(subprocess.check_output([sys.executable, "-c", script], text=True).split())
    assert "numpy" in loaded
    assert not loaded & {
        "scipy",
        "matplotlib",
        "cupy",
        "pandas",
        "polars",
        "openpyxl",
        "distributed",
        "tqdm",
        "pyarrow",
    }
