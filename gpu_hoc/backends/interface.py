"""The one interface between the scheme and the machine that runs it."""

import ctypes
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any, Protocol

from ..checks import Array
from ..errors import BackendError
from ..scheme.records import Stage
from .tasks import Task


class NoDeviceError(BackendError):
    """There is no GPU to try, as opposed to one that fails."""


class CancelledError(Exception):
    """The caller has stopped waiting for this work."""


class Crew(ctypes.Structure):
    """What the threads of one call share with their kernels; kernels/crew.h is the twin.

    `idle` counts the threads that have no work left. A CPU kernel may start as many helpers, counted in `lent`.
    """

    _fields_ = (("cancelled", ctypes.c_int), ("idle", ctypes.c_int), ("lent", ctypes.c_int))

    def cancel(self) -> None:
        self.cancelled = 1

    def check(self) -> None:
        if self.cancelled:
            raise CancelledError


class Backend(Protocol):
    """Arguments typed Any live on the back end's device; those typed Array, on the host."""

    name: str
    xp: Any  # the array module
    on_host: bool  # whether its work takes the host's cores, so that several threads should feed it
    breadth: int  # how many times more contracts than a CPU core it wants at once
    memory: int  # bytes that one contract may use at most
    batch_memory: int  # bytes that a batch should stay within

    def describe(self) -> str:
        """The device and the versions in use."""

    def why_not_fused(self) -> str | None:
        """None if the fused kernels can run."""

    def activate(self) -> AbstractContextManager[Any]:
        """Entered by each thread around its use of the back end."""

    def to_device(self, array: Array) -> Any: ...

    def to_host(self, array: Any) -> Array: ...

    def stencil(
        self, h: float, correlation: Any, drift0: Any, drift1: Any, plane: float, compact: Any
    ) -> tuple[Any, Any]:
        """See scheme.stencil.coefficients."""

    def smooth(self, contracts: Array, dimensions: int, stage: Stage) -> Any:
        """The smoothed payoffs, of shape (count, points, ...)."""

    def csr_matrix(self, data: Any, indices: Any, indptr: Any) -> Any: ...

    def iterate(self, matrix: Any, rhs: Any, rtol: float) -> Any:
        """An approximate solution. The caller checks the true residual."""

    def fused(
        self, task: Task, contracts: Array, dimensions: int, stages: Sequence[Stage], keep: int, crew: Crew
    ) -> Array:
        """Runs one kernel; the result has the shape that tasks.output_shape gives."""
