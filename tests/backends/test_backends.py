"""Every back end and solver against NumPy's "csr" on the same grid. `pytest -m gpu` runs these on a GPU."""

import numpy as np
import pytest

import gpu_hoc as hoc
from gpu_hoc.backends import host
from gpu_hoc.backends.numpy_backend import NumpyBackend
from gpu_hoc.engine.choose_backend import choose_backend
from grids import MARCHES, TWO
from references import european, printed_stencil


@pytest.mark.parametrize("name", MARCHES)
def test_solvers_agree_on_the_same_grid(backend, name):
    expected, chosen = MARCHES[name].run(), choose_backend(backend)
    assert np.isfinite(expected).all() and expected[0, 0] > 1e-3
    for solver in ("fused",) if backend == "numpy" else ("fused", "csr"):
        np.testing.assert_allclose(MARCHES[name].run(chosen, solver), expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize("width", [2, 4])
def test_narrower_vector_builds_agree(width, monkeypatch):
    if width >= host.widest()[0]:
        pytest.skip("this is the processor's own width, or wider")
    expected = [march.run(solver="fused") for march in MARCHES.values()]
    monkeypatch.setattr(host, "widest", lambda: (width, host.load(width)))
    for march, values in zip(MARCHES.values(), expected, strict=True):
        np.testing.assert_allclose(march.run(NumpyBackend(), "fused"), values, rtol=0, atol=1e-10)


@pytest.mark.parametrize("solver", ["csr", "fused"])
def test_a_public_call_keeps_its_promise(backend, solver):
    result = TWO.price(backend=backend, solver=solver, greeks=True)
    assert (result.backend, result.solver) == (backend, solver)
    assert abs(result.price - european(TWO)) <= result.error <= 1e-6 * TWO.scale
    assert type(result.delta) is np.ndarray and result.delta.dtype == np.float64


@pytest.mark.parametrize(
    "exercise", ["european", "american", hoc.Bermudan([0.5])], ids=["european", "american", "bermudan"]
)
def test_a_mixed_table_has_the_cpus_results(backend, exercise):
    option = hoc.Option(
        hoc.Basket([0.35, 0.65]), [["put"], ["call"]], strike=[[10], [12]], maturity=1, exercise=exercise
    )
    market = hoc.Market(spot=10, vol=[[0.25, 0.35], [0.6, 0.1], [0, 0]], rate=0.03, correlation=[-0.5, 0.4, 0])
    found = hoc.price(option, market, backend=backend, tol=1e-4)
    np.testing.assert_allclose(
        found.price, hoc.price(option, market, backend="numpy", solver="csr", tol=1e-4).price, rtol=0, atol=1e-9
    )


def test_inputs_may_live_on_the_device(backend):
    spot = choose_backend(backend).to_device(np.array(TWO.spot))
    assert hoc.Market(spot=spot, vol=0.2, correlation=0).spot.tolist() == list(TWO.spot)


def on_device(backend, h, columns, plane):
    chosen = choose_backend(backend)
    with chosen.activate():
        rho, b0, b1, compact = map(chosen.to_device, columns)
        return [chosen.to_host(part) for part in chosen.stencil(h, rho, b0, b1, plane, compact)]


@pytest.mark.parametrize("seed", range(4))
def test_stencil_coefficients_are_the_papers(backend, seed):
    rng = np.random.default_rng(seed)
    h, gamma, rho, rate = rng.uniform([0.02, 0.1, -1, -0.02], [0.5, 2, 1, 0.1])
    vol = rng.uniform(0.1, 0.6, 2)
    b = vol / 2 - rate / vol
    found = on_device(backend, h / gamma, np.array([[rho, *b, 1]]).T, 1.0)
    for table, expected in zip(found, printed_stencil(h, gamma, rho, *b), strict=True):
        assert len(expected) == 9
        for (i, j), value in expected.items():
            assert table[0, j + 1, i + 1] == pytest.approx(value, rel=1e-12, abs=1e-13)


def test_the_edge_stencil_is_the_classical_compact_scheme(backend):
    h, b = 0.3, 0.4
    mass, stiffness = (part[0] for part in on_device(backend, h, np.array([[0.7, b, -0.2, 1]]).T, 0.0))
    first, second = np.array([-1, 0, 1]) / (2 * h), np.array([1, -2, 1]) / h**2
    np.testing.assert_allclose(mass[1], [0, 1, 0] + h * h * (second / 12 - b * first / 6), atol=1e-13)
    np.testing.assert_allclose(stiffness[1], b * first - (1 / 2 + (h * b) ** 2 / 6) * second, atol=1e-13)
    assert not mass[::2].any() and not stiffness[::2].any()


def test_doctor_passes(backend, command):
    done = command("doctor")
    section = done.out[done.out.index(f"\n{backend}: ") :]
    assert done.status == 0
    assert [line.split(",")[0] for line in section.splitlines()[2:4]] == ["  csr: ok", "  fused: ok"]
