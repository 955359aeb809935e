"""The CUDA source as blocks of real threads, under sanitizers, against the NumPy twin."""

import numpy as np
import pytest

import gpu_hoc as hoc
from emulation.emulator import KernelFaultError
from gpu_hoc.backends import launch
from gpu_hoc.backends.cupy_backend import CupyBackend
from gpu_hoc.backends.numpy_backend import NumpyBackend
from gpu_hoc.backends.tasks import Marches
from gpu_hoc.engine.batch import flatten
from gpu_hoc.engine.flat import schedule
from gpu_hoc.engine.flat.compiled_european import price_compiled
from gpu_hoc.engine.flat.frame import choose_frame, records
from gpu_hoc.engine.flat.problem import Problem
from gpu_hoc.engine.result import empty_columns
from gpu_hoc.scheme import csr_march
from gpu_hoc.scheme.arrays import ThreadBudget
from gpu_hoc.scheme.declarations import Stage, Task
from gpu_hoc.scheme.records import CONTRACT
from grids import MARCHES, ONE, THREE, TWO, WITH_SLOPES

pytestmark = pytest.mark.kernels
SANITIZERS = ["address,undefined", "thread"]
EUROPEANS = [
    (terms, greeks)
    for terms in (ONE, TWO, TWO.but(payoff="min"), TWO.but(correlation=(1,)), THREE, THREE.but(correlation=(1, 1, 1)))
    for greeks in (False, True)
    if not (greeks and terms.correlation == (1, 1, 1))
]


def two_warps():
    backend = CupyBackend(0)
    backend.limits = backend.limits._replace(threads=64)
    return backend


@pytest.mark.parametrize("sanitizer", SANITIZERS)
def test_every_kernel_is_clean_and_right(standin, sanitizer):
    standin.sanitizer, backend = sanitizer, two_warps()
    for name, march in MARCHES.items():
        expected = march.run()
        for solver in ("fused", "csr"):
            found = march.run(backend, solver)
            np.testing.assert_allclose(found, expected, rtol=0, atol=1e-10, err_msg=f"{name}, {solver}")
    for name, march in WITH_SLOPES.items():
        # A share that rounds the other way on the tape moves a slope a little.
        found, expected = march.run(backend, "fused"), march.run(solver="fused")
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-7, err_msg=name)
    for terms, greeks in EUROPEANS:
        batch = flatten(*terms.objects())[0].take([0] * 3)
        expected, found = (empty_columns(3, batch.assets, greeks) for _ in range(2))
        for on, columns in ((NumpyBackend(), expected), (backend, found)):
            assert price_compiled(batch, 1e-4, on, 1, columns, int) == 3
        for name in expected.keys() & {"price", "error", "delta", "rho"}:
            np.testing.assert_allclose(found[name], expected[name], rtol=0, atol=1e-8, err_msg=f"{terms}, {name}")
        assert found["price"][0] == pytest.approx(
            terms.price(tol=1e-4, solver="csr", backend="numpy").price, abs=1e-5 if greeks else 1e-9
        )
    assert {each.name for each in standin.launches} == {
        launch.kernel_name(*i) for i in launch.INSTANCES if i[1] not in (Task.ADI, Task.LATTICE)
    }
    # Shared memory, global memory, and several blocks to a contract.
    assert {(each.shared > 0, each.team > 1) for each in standin.launches} == {(1, 0), (0, 0), (0, 1)}


@pytest.mark.parametrize("sanitizer", SANITIZERS)
def test_different_grids_share_a_launch_and_a_long_march_spans_several(standin, sanitizer):
    standin.sanitizer, backend = sanitizer, two_warps()
    problem = Problem.of(flatten(*TWO.but(exercise=hoc.Bermudan([0.3, 0.7])).objects())[0])[0]
    contracts, timeline = records(problem, choose_frame(problem, False, 1e-2)), schedule.Timeline.of(problem)
    groups = [
        Marches(contracts[[0] * count], schedule.adaptive(timeline, k, 3, 1)) for count, k in ((3, 2), (2, 4), (1, 3))
    ]
    arguments = launch.Task.MARCH_PRINCIPAL_AXES, groups, 2, 5, ThreadBudget()
    expected = np.concatenate(NumpyBackend().fused_together(*arguments))
    resumes = Stage._fields.index("resumes")
    for updates in (10**9, 8000):
        backend.limits, standin.launches = backend.limits._replace(updates=updates), []
        with backend.activate():
            np.testing.assert_allclose(np.concatenate(backend.fused_together(*arguments)), expected, rtol=0, atol=1e-10)
        resumed = [each for each in standin.launches if each.table[2 * each.count + resumes]]
        assert resumed if updates == 8000 else len(standin.launches) == 1


def test_the_lanes_of_a_warp_load_neighbouring_values(standin, tmp_path):
    """So a load is coalesced in global memory, and meets each bank once in shared memory."""
    note = f'FILE* f = fopen("{tmp_path}/loads", "a");'
    note += r'fprintf(f, "%u %lld\n", 64 * blockIdx.x + threadIdx.x, (long long)from / 8); fclose(f);'
    old = "HOC Pack load(const double* from) {"
    standin.edit = lambda source: source.replace(old, old + note)
    problem = Problem.of(flatten(*TWO.but(exercise="american").objects())[0])[0]
    with (backend := two_warps()).activate():
        stages = [Stage(31, 0.3, 2, 0.03, 1, american=True)]
        contracts = records(problem, choose_frame(problem, False, 1e-2))
        backend.fused(launch.Task.MARCH_PRINCIPAL_AXES, contracts, 2, stages, 1, ThreadBudget())
    lane, address = np.loadtxt(tmp_path / "loads", dtype=np.int64).T
    # The lanes at a row's two ends also load the edge's taps.
    steps = np.diff([address[lane == each] for each in range(1, 30)], axis=0)
    assert steps.shape[1] > 100 and (steps == 1).all()


@pytest.mark.parametrize("sanitizer", SANITIZERS)
def test_the_study_options_are_clean_and_right(standin, sanitizer):
    """Drift in the stencil, the standard scheme, and no smoothing."""
    standin.sanitizer, backend = sanitizer, two_warps()
    contracts = np.zeros((2, 1), CONTRACT)
    contracts["amount"], contracts["loadings"] = [0.35, 0.65, -1, 0], np.diag([0.25, 0.35, 0])
    contracts["sign"], contracts["correlation"], contracts["drift"], contracts["compact"] = (
        -1,
        0.5,
        [0.1, -0.2],
        [[0], [1]],
    )
    stages = [Stage(15, 0.5, 4, 0.25, 1)]
    expected = csr_march.march(NumpyBackend(), contracts, 2, True, stages, 15, ThreadBudget())
    with backend.activate():
        fused = backend.fused(launch.Task.MARCH_ASSET_AXES, contracts, 2, stages, 15, ThreadBudget())
        csr = csr_march.march(backend, contracts, 2, True, stages, 15, ThreadBudget())
    np.testing.assert_allclose([fused, csr], [expected] * 2, rtol=0, atol=1e-10)


@pytest.mark.parametrize(
    ("sanitizer", "march", "old", "new", "report"),
    [
        (
            "thread",
            "two-basket-put-american",
            "{ body(step, j, l, Count<1>{}); });\n      sync();",
            "{ body(step, j, l, Count<1>{}); });",
            "data race",
        ),
        ("thread", "shared-product", "if (blocks == 1) return;", "return;", "data race"),
        ("address", "two-basket-put-american", "team.along(0, keep,", "team.along(0, keep + 1,", "buffer-overflow"),
        ("address", "two-basket-put-american", "arena.take(24)", "arena.take(32)", "arena overrun"),
    ],
    ids=["missing barrier", "missing barrier between blocks", "overrun", "workspace too small"],
)
def test_the_harness_catches_a_planted_fault(standin, sanitizer, march, old, new, report):
    assert launch.source().count(old) == 1
    standin.sanitizer, standin.edit = sanitizer, lambda source: source.replace(old, new)
    with pytest.raises(KernelFaultError, match=report):
        MARCHES[march].run(two_warps(), "fused")
