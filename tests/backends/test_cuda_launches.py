"""How often the GPU is called upon, for how long, and that no kernel prices before its check."""

import sys

import numpy as np
import pytest

import gpu_hoc as hoc
from gpu_hoc.backends import launch
from gpu_hoc.engine import choose_backend as choose
from grids import ONE, THREE, TWO

pytestmark = pytest.mark.kernels
PUT = TWO.objects()[0]


def sweep(count, option=PUT, **settings):
    market = hoc.Market(spot=10, vol=[0.25, 0.35], rate=0.05, correlation=np.linspace(-0.9, 0.9, count))
    return hoc.price(option, market, **{"backend": "cupy"} | settings)


def traffic(standin, call):
    standin.events.clear()
    standin.uploaded, standin.launches = 0, []
    return call(), dict(standin.events), standin.uploaded


def test_a_european_sweep_with_greeks_makes_one_launch(standin):
    sweep(1, greeks=True)
    (_, few, few_bytes), (found, many, many_bytes) = (
        traffic(standin, lambda n=n: sweep(n, greeks=True)) for n in (3, 50)
    )
    assert few == many == {"upload": 1, "launch": 1, "download": 2, "synchronise": 2}
    assert many_bytes - few_bytes == 8 * 47
    expected = sweep(50, greeks=True, backend="numpy")
    for name in ("price", "error", "delta", "gamma", "vega", "cega", "theta", "rho"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), rtol=0, atol=1e-10)
    np.testing.assert_allclose(found.greek_errors["vega"], expected.greek_errors["vega"], rtol=0, atol=1e-10)


def test_three_singular_assets_get_their_greeks_from_the_general_engine(standin):
    terms = THREE.but(correlation=(1, 1, 1))
    found, expected = (terms.price(greeks=True, backend=name) for name in ("cupy", "numpy"))
    np.testing.assert_allclose(found.gamma, expected.gamma, rtol=0, atol=1e-5)
    assert standin.launches[-1].name == launch.kernel_name(3, launch.Task.TRANSPOSED)


def test_a_table_goes_up_as_its_sides(standin):
    def table(rows, columns, **settings):
        return sweep(columns, hoc.Option(hoc.Max(), "put", strike=9 + np.arange(rows)[:, None], maturity=1), **settings)

    table(1, 1)
    (_, _, small), (found, _, large) = (traffic(standin, lambda n=n: table(*n)) for n in ((2, 2), (4, 5)))
    assert large - small == 8 * (2 + 3)
    np.testing.assert_allclose(found.price, table(4, 5, backend="numpy").price, rtol=0, atol=1e-10)


def test_a_launch_of_europeans_ends_with_its_turn(standin, monkeypatch):
    expected = sweep(70).price
    monkeypatch.setitem(launch.EUROPEAN_LIMITS, "turn", 0)
    found, events, _ = traffic(standin, lambda: sweep(70))
    assert events["launch"] == 3 and events["upload"] == 1
    np.testing.assert_array_equal(found.price, expected)


def test_early_exercise_makes_one_launch_a_round_with_the_longest_first(standin):
    def americans(count):
        option = hoc.Option(hoc.Basket([1]), "call", strike=10, maturity=1, exercise="american")
        market = hoc.Market(spot=10, vol=np.linspace(0.1, 0.9, count)[:, None], dividend=0.03)
        return hoc.price(option, market, backend="cupy", tol=1e-3)

    ONE.but(exercise="american").price(backend="cupy", points=9)
    # The emulator would take minutes over these marches. Grids that all give zero agree, and end the refinement.
    standin.instead = lambda arrays, numbers: arrays[-1].fill(0)
    (_, few, _), (_, many, _) = (traffic(standin, lambda n=n: americans(n)) for n in (2, 8))
    assert few == many == {"upload": 2, "launch": 1, "download": 1, "synchronise": 1}
    (only,) = standin.launches
    stages = only.table[2 * only.count :].reshape(-1, len(launch.Stage._fields))
    points = stages[only.table[: 2 * only.count : 2].astype(int), 0]
    assert only.count == 3 * 8 and len(set(points)) > 6 and (np.diff(points) <= 0).all()


@pytest.mark.parametrize("points", [65, 701])
def test_no_launch_is_longer_than_its_bound(standin, points):
    """The first fills many launches with whole contracts, and the second cuts each contract into several."""
    option = TWO.but(exercise="american").objects()[0]
    sweep(1, option, points=9)
    standin.instead = lambda arrays, numbers: arrays[-1].fill(0)
    traffic(standin, lambda: sweep(300 if points == 65 else 2, option, points=points))
    for each in standin.launches:
        index, stages = np.split(each.table, [2 * each.count])
        stages = [launch.Stage(*row) for row in stages.reshape(-1, len(launch.Stage._fields))]
        marches = (stages[first : first + count] for first, count in index.astype(int).reshape(-1, 2))
        assert sum(s.steps * s.points**2 for march in marches for s in march) <= 2 * launch.Limits(0, 0, 0).updates
    assert len(standin.launches) > 2


def test_small_work_stays_on_the_cpu_without_starting_cuda(standin, monkeypatch, command):
    monkeypatch.undo()
    monkeypatch.setattr(choose, "current_device", lambda: pytest.fail("CUDA was started"))
    assert sweep(100, backend="auto", greeks=True).backend == TWO.but(exercise="american").price().backend == "numpy"
    assert command("sweep", "--count", 5).status == 0 and "cupyx.scipy.sparse.linalg" not in sys.modules
    assert sweep(5000, backend="auto").backend == "numpy"
    monkeypatch.setattr(choose, "STARTING_A_GPU", 0.01)
    with pytest.raises(pytest.fail.Exception, match="CUDA was started"):
        sweep(5000, backend="auto")


@pytest.mark.parametrize(
    ("terms", "settings"),
    [
        (ONE, {}),
        (ONE.but(spot=(1e-9,), vol=(0,), strike=1e-9), {"greeks": True}),
        (ONE, {"solver": "csr", "tol": 1e-2}),
        (ONE.but(exercise=hoc.Bermudan([1])), {"greeks": True}),
        (TWO, {"points": 9, "steps": 2}),
        (TWO, {"axes": "assets", "greeks": True, "points": 9}),
    ],
    ids=str,
)
def test_every_kernel_is_checked_before_it_prices(standin, monkeypatch, terms, settings):
    checked, real = [], choose.disagreement

    def check(backend, kernels):
        gap = real(backend, kernels)
        checked.extend(launch.kernel_name(*kernel) for kernel in kernels)
        assert {each.name for each in standin.launches} == set(checked)
        return gap

    monkeypatch.setattr(choose, "disagreement", check)
    terms.price(backend="cupy", **settings)
    assert {each.name for each in standin.launches} == set(checked)
