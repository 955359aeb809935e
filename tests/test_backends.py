"""Every back end and solver against NumPy's "csr" on the same grid. `pytest -m gpu` runs these on a GPU."""

import numpy as np
import pytest

import gpu_hoc as hoc
from gpu_hoc.backends import host
from gpu_hoc.backends.numpy_backend import NumpyBackend
from gpu_hoc.engine.choose import choose_backend
from gpu_hoc.scheme.stencil import coefficients
from grids import MARCHES, TWO
from references import european


@pytest.mark.parametrize("name", MARCHES)
def test_solvers_agree_on_the_same_grid(backend, name):
    expected, chosen = MARCHES[name].run(), choose_backend(backend, "fused")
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


def test_inputs_may_live_on_the_device(backend):
    spot = choose_backend(backend, "fused").to_device(np.array(TWO.spot))
    assert hoc.Market(spot=spot, vol=0.2, correlation=0).spot.tolist() == list(TWO.spot)


@pytest.mark.parametrize("plane", [0.0, 1.0])
def test_stencil_coefficients_agree(backend, plane):
    chosen = choose_backend(backend, "fused")
    columns = np.random.default_rng(0).uniform(-1, 1, (4, 5))
    with chosen.activate():
        rho, b0, b1, compact = map(chosen.to_device, columns)
        found = [chosen.to_host(part) for part in chosen.stencil(0.3, rho, b0, b1, plane, compact)]
    np.testing.assert_allclose(found, coefficients(0.3, *columns[:3], plane, columns[3]), rtol=0, atol=1e-13)


def test_doctor_passes(backend, command):
    done = command("doctor")
    section = done.out[done.out.index(f"\n{backend}: ") :]
    assert done.status == 0
    assert [line.split(",")[0] for line in section.splitlines()[2:4]] == ["  csr: ok", "  fused: ok"]
