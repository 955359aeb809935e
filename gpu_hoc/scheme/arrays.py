"""What the scheme needs of the machine that runs it."""

from collections.abc import Callable
from typing import Any, Protocol

from ..support.checks import Array
from .declarations import Stage, Threads


class CancelledError(Exception):
    """The caller has stopped waiting for this work."""


class ThreadBudget(Threads):
    """`idle` counts a call's threads that have no work left. A CPU kernel may start as many helpers."""

    def cancel(self) -> None:
        self.cancelled = 1

    def check(self) -> None:
        if self.cancelled:
            raise CancelledError


class Arrays(Protocol):
    """Arguments typed Any live on the back end's device; those typed Array, on the host."""

    xp: Any  # the array module

    def to_device(self, array: Array) -> Any: ...

    def to_host(self, array: Any) -> Array: ...

    def stencil(
        self, h: float, correlation: Any, drift0: Any, drift1: Any, plane: float, compact: Any
    ) -> tuple[Any, Any]:
        """See stencil.coefficients."""

    def smooth(self, contracts: Array, dimensions: int, stage: Stage) -> Any:
        """The smoothed payoffs, of shape (count, points, ...)."""

    def csr_matrix(self, data: Any, indices: Any, indptr: Any) -> Any: ...

    def iterate(self, matrix: Any, rhs: Any, rtol: float) -> Any:
        """An approximate solution. The caller checks the true residual."""

    def line_operator(self, matrix: Any, divisor: Any) -> Callable[[Any], Any]:
        """Applies divisor⁻¹ × matrix to the columns of an array. Both are SciPy's, and `divisor` may be None."""
