"""The one interface between the engine and the machine that runs it."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, Protocol

from ..scheme.adi.program import Launch
from ..scheme.arrays import Arrays, ThreadBudget
from ..scheme.declarations import Stage, Task
from ..scheme.lattice import Program
from ..support.checks import Array
from ..support.errors import BackendError
from .calls import Unexpanded
from .tasks import Marches


class NoDeviceError(BackendError):
    """There is no GPU to try, as opposed to one that fails."""


class Europeans(NamedTuple):
    """The parts of a EuropeanCall that are the same on every back end."""

    assets: int
    inputs: Mapping[str, Array]
    unexpanded: Callable[[], Mapping[str, Unexpanded]]  # smaller forms of some inputs
    numbers: Mapping[str, float]
    columns: Mapping[str, Array]  # to fill

    @property
    def greeks(self) -> bool:
        return "delta" in self.columns


class Backend(Arrays, Protocol):
    name: str
    on_host: bool  # whether its work takes the host's cores, so that several threads should feed it
    breadth: int  # how many times more contracts than a CPU core it wants at once
    memory: int  # bytes that one contract may use at most
    batch_memory: int  # bytes that a batch should stay within
    longest: float  # node updates of a march that cannot be cut

    def describe(self) -> str:
        """The device and the versions in use."""

    def why_not_fused(self) -> str | None:
        """None if the fused kernels can run."""

    def activate(self) -> AbstractContextManager[Any]:
        """Entered by each thread around its use of the back end."""

    def fused(
        self, task: Task, contracts: Array, dimensions: int, stages: Sequence[Stage], keep: int, budget: ThreadBudget
    ) -> Array:
        """Runs one kernel; each contract's result has the shape that tasks.output_shape gives."""

    def fused_together(
        self, task: Task, groups: Sequence[Marches], dimensions: int, keep: int, budget: ThreadBudget
    ) -> list[Array]:
        """The same for contracts on different grids."""

    def adi(self, work: Launch, budget: ThreadBudget) -> Array:
        """Runs programs in the ADI kernel."""

    def lattice(self, programs: Sequence[Program], budget: ThreadBudget) -> list[Array]:
        """Runs lattice marches, and returns the results of each."""

    def europeans(self, work: Europeans, threads: int, advance: Callable[[int], object]) -> None:
        """Fills the rows that the compiled European path can price, and marks them as converged."""
