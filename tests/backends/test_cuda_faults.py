"""The CuPy back end's traffic, and what it does when the GPU or its software fails."""

import builtins
import os
import sys

import numpy as np
import pytest

import gpu_hoc as hoc
from gpu_hoc.backends import cupy_backend
from gpu_hoc.engine import choose_backend as choose
from gpu_hoc.engine.batch import flatten
from gpu_hoc.engine.routes import LATTICE
from gpu_hoc.engine.runner import engine_for_route
from gpu_hoc.engine.settings import Settings
from grids import TWO

pytestmark = pytest.mark.kernels
SMALL = {"points": 13, "steps": 4}


def sweep(count=5, **settings):
    market = hoc.Market(spot=10, vol=[0.25, 0.35], correlation=np.linspace(-0.5, 0.5, count))
    return hoc.price(TWO.objects()[0], market, **SMALL, **settings)


def test_the_stand_in_refuses_implicit_transfers(standin):
    array = sys.modules["cupy"].ones(3)
    for misuse in (np.asarray, bool, lambda a: a + np.ones(3), lambda a: np.ones(3) * a, lambda a: a[np.arange(2)]):
        with pytest.raises(TypeError):
            misuse(array)


@pytest.mark.parametrize("axes", ["principal", "assets"])
def test_the_fused_path_has_no_traffic_per_step(standin, axes):
    for steps in (2, 20):
        standin.events.clear()
        TWO.but(exercise="american").price(backend="cupy", axes=axes, points=11, steps=steps)
    assert standin.events == {"upload": 2, "launch": 1, "download": 1, "synchronise": 1}


def test_auto_takes_a_gpu_that_passes_and_checks_it_once(standin):
    assert sweep().backend == "cupy"
    standin.events.clear()
    assert sweep().backend == "cupy"
    assert standin.events["launch"] == 1


@pytest.mark.parametrize("factor", [1 + 1e-7, np.nan])
def test_a_gpu_that_computes_wrongly_is_never_used(standin, command, factor):
    standin.output_factor = factor
    with pytest.warns(RuntimeWarning, match="using the CPU.*differs from NumPy"):
        assert sweep().backend == "numpy"
    assert sweep().backend == "numpy"
    with pytest.raises(hoc.BackendError, match="differs from NumPy"):
        sweep(backend="cupy")


def test_doctor_fails_on_a_broken_gpu(standin, command):
    standin.compile_error = standin.errors.CompileException("no good")
    done = command("doctor")
    assert done.status == 1 and "Stand-in, sm_80" in done.out and "fused: FAILED" in done.out


def test_missing_cupy(standin, monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    assert sweep().backend == "numpy"
    with pytest.raises(hoc.BackendError, match=r"CuPy is not installed.*cuda13"):
        sweep(backend="cupy")


def fail_to_import(monkeypatch, error):
    real = builtins.__import__

    def broken(name, *rest, **more):
        if name == "cupy":
            raise error
        return real(name, *rest, **more)

    monkeypatch.setattr(builtins, "__import__", broken)


def test_cupy_that_does_not_load(standin, monkeypatch):
    fail_to_import(monkeypatch, ImportError("libcudart.so.13: cannot open shared object file"))
    with pytest.raises(hoc.BackendError, match=r"libcudart.*\[ctk\]"):
        sweep(backend="cupy")


def test_old_cupy(standin):
    sys.modules["cupy"].__version__ = "14.1.1"
    with pytest.raises(hoc.BackendError, match=r"too old.*pip install"):
        sweep(backend="cupy")


@pytest.mark.parametrize("driver", [False, True])
def test_no_driver_or_no_device(standin, driver):
    standin.devices = 0 if driver else standin.errors.CUDARuntimeError("cudaErrorInsufficientDriver")
    assert sweep().backend == "numpy"
    with pytest.raises(hoc.BackendError, match="install an NVIDIA driver"):
        sweep(backend="cupy")


def test_missing_solver_libraries(standin, monkeypatch):
    monkeypatch.setitem(sys.modules, "cupyx.scipy.sparse.linalg", None)
    with pytest.raises(hoc.BackendError, match=r"library is missing.*\[ctk\]"):
        sweep(backend="cupy", solver="csr")
    assert sweep(backend="cupy", solver="fused").backend == "cupy"


def test_failed_compile(standin):
    standin.compile_error = standin.errors.CompileException("identifier undefined")
    with pytest.raises(hoc.BackendError, match=r"failed to compile; install.*identifier undefined"):
        sweep(backend="cupy")
    with pytest.warns(RuntimeWarning, match="failed to compile"):
        assert sweep().backend == "numpy"


def test_failed_launch(standin):
    standin.launch_error = standin.errors.CUDADriverError("CUDA_ERROR_LAUNCH_FAILED")
    with pytest.raises(hoc.BackendError, match=r"LAUNCH_FAILED.*driver"):
        sweep(backend="cupy")


@pytest.mark.parametrize("solver", ["csr", "fused"])
def test_running_out_of_memory_halves_the_batch(standin, solver):
    sweep(1, backend="cupy", solver=solver)
    standin.most_contracts = 2
    found = sweep(7, backend="cupy", solver=solver)
    np.testing.assert_allclose(found.price, sweep(7, backend="numpy").price, rtol=0, atol=1e-9)
    standin.most_contracts = 0
    with pytest.raises(hoc.BackendError, match="out of memory on one contract"):
        sweep(backend="cupy", solver=solver)


@pytest.mark.parametrize("fault", ["stall", "nan"])
def test_a_failing_solver_gives_no_price(standin, fault):
    sweep(1, backend="cupy", solver="csr")
    standin.solver_fault = fault
    with pytest.raises(hoc.ConvergenceError, match="stalled") as caught:
        sweep(2, backend="cupy", solver="csr", axes="assets")
    assert np.isnan(caught.value.result.price).all()


def test_a_solver_that_reports_success_too_early_is_corrected(standin):
    standin.solver_fault = "boast"
    found = sweep(backend="cupy", solver="csr", axes="assets")
    np.testing.assert_allclose(found.price, sweep(backend="numpy", axes="assets").price, rtol=0, atol=1e-9)


def test_a_large_contract_does_not_hide_a_small_one(standin):
    option = hoc.Option(hoc.Basket([0.35, 0.65]), "put", strike=[10, 1e9], maturity=1)
    settings = {"axes": "assets", **SMALL}
    found = hoc.price(option, TWO.objects()[1], backend="cupy", solver="csr", **settings)
    assert found.price[0] == pytest.approx(TWO.price(backend="numpy", **settings).price, abs=1e-9, rel=0)


def test_a_kernel_that_returns_nan_gives_no_price(standin):
    """Both the compiled path's kernel and that of the route which it leaves to have passed their checks."""
    TWO.price(backend="cupy")
    TWO.price(backend="cupy", points=13)
    standin.output_factor = np.nan
    with pytest.raises(hoc.ConvergenceError, match="no finite price"):
        TWO.price(backend="cupy")


def test_a_kernel_that_does_nothing_is_an_error(standin):
    TWO.price(backend="cupy")
    standin.instead = lambda arrays, numbers: None
    with pytest.raises(hoc.BackendError, match="priced nothing"):
        TWO.price(backend="cupy")


def test_europeans_that_do_not_fit_go_to_the_general_engine(standin):
    option, market = TWO.objects()[0], hoc.Market(spot=10, vol=0.3, correlation=[0, 0.1, 0.2])
    expected = hoc.price(option, market, backend="cupy").price
    standin.most_contracts = 2
    np.testing.assert_allclose(hoc.price(option, market, backend="cupy").price, expected, rtol=0, atol=1e-9)


def test_a_home_folder_that_cupy_cannot_use(standin, monkeypatch):
    fail_to_import(monkeypatch, PermissionError(13, "Permission denied", "/nonexistent/.cupy"))
    with pytest.warns(RuntimeWarning, match="CUPY_CACHE_DIR"):
        assert sweep().backend == "numpy"


@pytest.mark.parametrize(
    ("major", "runtime", "message"),
    [(5, 12_090, r"6\.0 \(Pascal\) is needed"), (7, 13_000, r"whatever the driver.*cuda12")],
)
def test_an_old_card(standin, major, runtime, message):
    standin.properties["major"], standin.runtime = major, runtime
    with pytest.raises(hoc.BackendError, match=message):
        sweep(backend="cupy")
    standin.properties["major"], standin.runtime = 6, 12_090
    assert sweep(backend="cupy").backend == "cupy"


def test_cuda_that_another_process_started_is_refused(standin):
    cupy_backend._started_in.add(os.getppid())
    with pytest.raises(hoc.BackendError, match="after a fork"):
        sweep(backend="cupy")


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_forked_child_uses_the_cpu(standin):
    assert sweep().backend == "cupy"
    if not (child := os.fork()):
        status = 1
        try:
            with pytest.raises(hoc.BackendError, match="spawn"):
                sweep(backend="cupy")
            with pytest.warns(RuntimeWarning, match="after a fork"):
                status = sweep().backend != "numpy"
        finally:
            os._exit(status)
    assert os.waitpid(child, 0)[1] == 0


def test_auto_starts_a_gpu_once_the_work_would_have_repaid_it(standin, monkeypatch):
    monkeypatch.setattr(choose, "STARTING_A_GPU", 5)
    assert [choose.choose_backend("auto", seconds=2).name for _ in range(4)] == ["numpy", "numpy", "cupy", "cupy"]


def test_auto_keeps_one_note_on_the_cpu(standin, monkeypatch):
    monkeypatch.setattr(choose, "LEAST_FOR_A_GPU", 1e-9)
    note = hoc.Autocallable([0.5, 1], initial=100, knock_in=0.7, knock_in_times="daily")
    assert (
        hoc.price(note, hoc.Market(spot=[100] * 2, vol=0.2, correlation=0.3)).backend == "numpy"
        and not standin.launches
    )


def test_auto_gives_a_card_the_lattices_large_families_alone(standin, monkeypatch):
    monkeypatch.setattr(choose, "LEAST_FOR_A_GPU", 1e-9)
    monkeypatch.setattr(choose, "disagreement", lambda *arguments: 0)
    note = hoc.Autocallable([0.5, 1], initial=100, knock_in=0.7, knock_in_times="maturity")
    spots = np.linspace(90, 110, 200)[:, None]
    markets = (hoc.Market(spot=spots * [1, 1], vol=vol, correlation=0.9) for vol in (spots / 400, 0.25))
    engines = [engine_for_route(flatten(note, market)[0], LATTICE, Settings()) for market in markets]
    assert [engine.backend.name for engine in engines] == ["numpy", "cupy"]


def test_the_budget_is_of_free_memory_and_launches_must_be_cooperative(standin):
    standin.taken = 3 << 30
    assert choose.choose_backend("cupy").memory < 1 << 30
    choose.forget()
    standin.properties["cooperativeLaunch"] = 0
    with pytest.raises(hoc.BackendError, match="no cooperative launches"):
        choose.choose_backend("cupy")


@pytest.mark.parametrize(("idle", "left"), [(1 << 20, 1 << 20), (1 << 30, 0)])
def test_a_large_pool_is_given_back(standin, idle, left):
    standin.idle = idle
    sweep(backend="cupy")
    assert standin.idle == left
