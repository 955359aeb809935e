"""The CUDA source as blocks of real threads, under sanitizers, against the NumPy twin."""

import numpy as np
import pytest

from emulation.emulator import KernelFaultError
from gpu_hoc.backends import launch
from gpu_hoc.backends.cupy_backend import CupyBackend
from gpu_hoc.backends.numpy_backend import NumpyBackend
from gpu_hoc.declarations import Stage
from gpu_hoc.scheme import csr_march
from gpu_hoc.scheme.arrays import ThreadBudget
from gpu_hoc.scheme.records import CONTRACT
from grids import MARCHES

pytestmark = pytest.mark.kernels
SANITIZERS = ["address,undefined", "thread"]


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
    assert {each.name for each in standin.launches} == {launch.kernel_name(*i) for i in launch.INSTANCES}
    # Shared memory, global memory, and several blocks to a contract.
    assert {(each.shared > 0, each.team > 1) for each in standin.launches} == {(1, 0), (0, 0), (0, 1)}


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
