"""The CPU back end: NumPy and SciPy for "csr", and the compiled kernels for "fused"."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from ..scheme.adi.program import Launch
from ..scheme.arrays import ThreadBudget
from ..scheme.declarations import Stage, Task
from ..scheme.lattice import Program
from ..scheme.stencil import coefficients
from ..support import machine
from ..support.checks import Array
from ..support.errors import BackendError
from . import host
from .interface import Europeans
from .tasks import Marches

_NOT_BUILT = (
    "the CPU kernels were not compiled from these sources when gpu-hoc was installed; "
    "install a C++17 compiler (g++ or clang++), then reinstall gpu-hoc"
)


class NumpyBackend:
    name = "numpy"
    xp: Any = np
    on_host = True
    breadth = 1
    batch_memory = 32 << 20
    longest = np.inf

    def __init__(self) -> None:
        self.memory = machine.memory() // 2

    def describe(self) -> str:
        import scipy

        build = host.widest()
        kernels = f"kernels built for {64 * build[0]}-bit vectors" if build else "no compiled kernels"
        return f"CPU, NumPy {np.__version__}, SciPy {scipy.__version__}, {kernels}"

    def why_not_fused(self) -> str | None:
        return None if host.widest() else _NOT_BUILT

    def activate(self) -> AbstractContextManager[Any]:
        return nullcontext()

    def to_device(self, array: Array) -> Any:
        return np.ascontiguousarray(array)

    def to_host(self, array: Any) -> Array:
        return np.array(array)

    def stencil(
        self, h: float, correlation: Any, drift0: Any, drift1: Any, plane: float, compact: Any
    ) -> tuple[Any, Any]:
        return coefficients(h, correlation, drift0, drift1, plane, compact)

    def smooth(self, contracts: Array, dimensions: int, stage: Stage) -> Any:
        from ..scheme.smoothing import smoothed_payoff

        return np.stack([smoothed_payoff(contract, dimensions, stage) for contract in contracts])

    def csr_matrix(self, data: Any, indices: Any, indptr: Any) -> Any:
        from scipy.sparse import csr_array

        return csr_array((data, indices, indptr), shape=(len(indptr) - 1,) * 2)

    def iterate(self, matrix: Any, rhs: Any, rtol: float) -> Any:
        from scipy.sparse.linalg import bicgstab

        return bicgstab(matrix, rhs, rtol=rtol, maxiter=2000)[0]

    def line_operator(self, matrix: Any, divisor: Any) -> Callable[[Any], Any]:
        from scipy.sparse.linalg import splu

        if divisor is None:
            return lambda columns: matrix @ columns
        factors = splu(divisor.tocsc(), permc_spec="NATURAL")
        return lambda columns: factors.solve(matrix @ columns)

    def fused(
        self, task: Task, contracts: Array, dimensions: int, stages: Sequence[Stage], keep: int, budget: ThreadBudget
    ) -> Array:
        return host.run(_library(), task, contracts, dimensions, stages, keep, budget)

    def fused_together(
        self, task: Task, groups: Sequence[Marches], dimensions: int, keep: int, budget: ThreadBudget
    ) -> list[Array]:
        return [self.fused(task, contracts, dimensions, stages, keep, budget) for contracts, stages in groups]

    def adi(self, work: Launch, budget: ThreadBudget) -> Array:
        return host.run_adi(_library(), work, budget)

    def lattice(self, programs: Sequence[Program], budget: ThreadBudget) -> list[Array]:
        return host.run_lattices(_library(), programs, budget)

    def europeans(self, work: Europeans, threads: int, advance: Callable[[int], object]) -> None:
        host.price_europeans(_library(), work, threads, advance)


def _library() -> Any:
    build = host.widest()
    if build is None:
        raise BackendError(_NOT_BUILT)
    return build[1]
