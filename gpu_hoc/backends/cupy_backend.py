"""The GPU back end. This is the only module that imports CuPy."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..scheme.adi.program import Launch
from ..scheme.arrays import ThreadBudget
from ..scheme.declarations import EuropeanCall, Stage, Task
from ..scheme.lattice import Program
from ..support.checks import Array
from ..support.errors import BackendError
from . import lattice_launch, launch
from .calls import DeviceCall, Unexpanded
from .interface import Europeans, NoDeviceError
from .tasks import EUROPEANS, TRANSPOSED, Marches, output_shape, stage_table

_INSTALL = 'in a clone of gpu-hoc, run pip install ".[cuda13]", or ".[cuda12]" for a CUDA 12 driver'
_LIBRARIES = 'install the CUDA libraries with pip install "cupy-cuda13x[ctk]", or "cupy-cuda12x[ctk]"'
_DEFAULT_SHARED_BYTES = 48 << 10
_MOST_IDLE_BYTES = 256 << 20  # that CuPy's pool keeps from other programs, once a piece of work is done
# Compute capabilities: the oldest that the kernels compile for, and the oldest that CUDA 13 knows.
_OLDEST_CARD, _OLDEST_FOR_CUDA_13 = (6, 0), (7, 5)
_started_in: set[int] = set()  # the process that has started CUDA


def current_device() -> int:
    """The calling thread's CUDA device. Raises NoDeviceError where there is none to try."""
    if _started_in - {os.getpid()}:
        raise BackendError("CUDA cannot be used after a fork; start worker processes with 'spawn' or 'forkserver'")
    try:
        import cupy
    except ImportError as error:
        if isinstance(error, ModuleNotFoundError) and error.name == "cupy":
            raise NoDeviceError(f"CuPy is not installed; {_INSTALL}") from None
        raise BackendError(f"CuPy failed to load ({error}); {_LIBRARIES}") from error
    except OSError as error:
        raise BackendError(
            f"CuPy failed to load ({error}); set CUPY_CACHE_DIR to a folder that it can write"
        ) from error
    try:
        if cupy.cuda.runtime.getDeviceCount() > 0:
            _started_in.add(os.getpid())
            return int(cupy.cuda.runtime.getDevice())
        cause = "the driver lists none"
    except RuntimeError as error:
        cause = str(error)
    raise NoDeviceError(
        f"no CUDA device is usable ({cause}); install an NVIDIA driver for CuPy's CUDA version, "
        "and check nvidia-smi and CUDA_VISIBLE_DEVICES"
    )


class CupyBackend:
    name = "cupy"
    on_host = False
    breadth = 1024

    def __init__(self, device: int) -> None:
        import cupy

        if tuple(int(part) for part in cupy.__version__.split(".")[:2]) < (14, 2):
            raise BackendError(f"CuPy {cupy.__version__} is too old, as 14.2 is needed; {_INSTALL}")
        self.xp: Any = cupy
        self._device = device
        self._kernels: dict[tuple[int, Task, bool], Any] = {}
        self._lock = threading.Lock()
        self._stencil = cupy.ElementwiseKernel(**launch.stencil_kernel())
        with self.activate():
            self._properties = cupy.cuda.runtime.getDeviceProperties(device)
            free, _ = cupy.cuda.runtime.memGetInfo()
        card = self._properties["major"], self._properties["minor"]
        if card < _OLDEST_CARD:
            raise BackendError(f"the GPU has compute capability {card[0]}.{card[1]}, and 6.0 (Pascal) is needed")
        if card < _OLDEST_FOR_CUDA_13 and cupy.cuda.runtime.runtimeGetVersion() >= 13_000:
            raise BackendError(
                f"CUDA 13 cannot compile for compute capability {card[0]}.{card[1]}; whatever the driver, uninstall "
                'cupy-cuda13x and run pip install ".[cuda12]"'
            )
        if not self._properties["cooperativeLaunch"]:
            raise BackendError("the GPU, or its driver's mode, has no cooperative launches; update the NVIDIA driver")
        self.memory = free * 3 // 4
        self.batch_memory = min(self.memory // 4, 2 << 30)
        self.limits = launch.Limits(
            self._properties["multiProcessorCount"], self._properties["sharedMemPerBlockOptin"], self.batch_memory
        )
        self.longest: float = self.limits.updates * self.limits.processors

    def describe(self) -> str:
        runtime, card = self.xp.cuda.runtime, self._properties
        return (
            f"{card['name'].decode()}, sm_{card['major']}{card['minor']}, "
            f"{card['totalGlobalMem'] / 2**30:.0f} GiB, CuPy {self.xp.__version__}, "
            f"CUDA runtime {runtime.runtimeGetVersion()}, driver {runtime.driverGetVersion()}"
        )

    def why_not_fused(self) -> str | None:
        return None

    @contextmanager
    def activate(self) -> Iterator[None]:
        """Selects the device, turns CUDA's faults into errors that say what to do, and then gives memory back."""
        cuda = self.xp.cuda
        try:
            # Workers are new threads, which start on device 0. Going back to it afterwards would take memory there.
            cuda.Device(self._device).use()
            yield
            if (pool := self.xp.get_default_memory_pool()).free_bytes() > _MOST_IDLE_BYTES:
                pool.free_all_blocks()
        except BackendError:
            raise
        except (cuda.compiler.CompileException, cuda.nvrtc.NVRTCError) as error:
            raise BackendError(
                f"a GPU kernel failed to compile; {_LIBRARIES}, to match the driver. NVRTC said: {error}"
            ) from error
        except (cuda.runtime.CUDARuntimeError, cuda.driver.CUDADriverError) as error:
            raise BackendError(
                f"CUDA failed ({error}); install the latest NVIDIA driver, and run gpu-hoc doctor"
            ) from error
        except (ImportError, OSError, RuntimeError) as error:
            raise BackendError(f"a CUDA library is missing or failed ({error}); {_LIBRARIES}") from error

    def to_device(self, array: Array) -> Any:
        return self.xp.asarray(np.ascontiguousarray(array))

    def to_host(self, array: Any) -> Array:
        return self.xp.asnumpy(array)

    def stencil(
        self, h: float, correlation: Any, drift0: Any, drift1: Any, plane: float, compact: Any
    ) -> tuple[Any, Any]:
        rho, b0, b1, order = (column.reshape(-1, 1, 1) for column in (correlation, drift0, drift1, compact))
        entry = self.to_device(np.arange(9, dtype=np.int32).reshape(3, 3))
        return self._stencil(np.float64(h), rho, b0, b1, np.float64(plane), order, entry)

    def smooth(self, contracts: Array, dimensions: int, stage: Stage) -> Any:
        alone = stage._replace(period=0)
        group = Marches(contracts, [alone])
        launches = launch.in_launches(Task.SMOOTH, dimensions, [group], self.limits)
        parts = ([group._replace(contracts=contracts[part.rows])] for (part,) in launches)
        return self.xp.concatenate([self._march(Task.SMOOTH, part, dimensions, stage.points) for part in parts])

    def csr_matrix(self, data: Any, indices: Any, indptr: Any) -> Any:
        from cupyx.scipy.sparse import csr_matrix

        return csr_matrix((data, indices, indptr), shape=(len(indptr) - 1,) * 2)

    def iterate(self, matrix: Any, rhs: Any, rtol: float) -> Any:
        from cupyx.scipy.sparse.linalg import bicgstab

        return bicgstab(matrix, rhs, rtol=float(rtol), maxiter=2000)[0]

    def line_operator(self, matrix: Any, divisor: Any) -> Callable[[Any], Any]:
        from cupyx.scipy.sparse import csr_matrix
        from cupyx.scipy.sparse.linalg import splu

        product = csr_matrix(matrix)
        if divisor is None:
            return lambda columns: product @ columns
        factors = splu(csr_matrix(divisor), permc_spec="NATURAL")
        return lambda columns: factors.solve(product @ columns)

    def fused(
        self, task: Task, contracts: Array, dimensions: int, stages: Sequence[Stage], keep: int, budget: ThreadBudget
    ) -> Array:
        return self.fused_together(task, [Marches(contracts, stages)], dimensions, keep, budget)[0]

    def fused_together(
        self, task: Task, groups: Sequence[Marches], dimensions: int, keep: int, budget: ThreadBudget
    ) -> list[Array]:
        results = [np.empty((len(c), *output_shape(task, dimensions, stages, keep))) for c, stages in groups]
        for parts in launch.in_launches(task, dimensions, groups, self.limits):
            budget.check()
            some = [Marches(groups[number].contracts[rows], groups[number].stages) for number, rows in parts]
            if task not in TRANSPOSED and len(parts) == len(some[0].contracts) == 1:
                out = self._march_in_slices(task, some[0], dimensions, keep, budget)
            else:
                out = self._march(task, some, dimensions, keep)
            ends = np.cumsum([len(each.contracts) for each in some])
            for (number, rows), values in zip(parts, np.split(self.to_host(out), ends[:-1]), strict=True):
                results[number][rows] = values
        return results

    def adi(self, work: Launch, budget: ThreadBudget) -> Array:
        results, table = np.empty(work.output_shape), self.to_device(work.table)
        for rows, shape, turns in launch.adi_launches(work, self.limits):
            part, workspace = work.part(rows), self._workspace(shape)
            out, numbers = self.xp.full(part.output_shape, np.nan, np.float64), (len(rows), 0, work.points)
            for turn in range(turns):
                budget.check()
                runs, signals = self.to_device(part.in_turn(turn, turns)), self.xp.zeros(2 * shape.teams, np.uint32)
                self._launch(Task.ADI, work.dimensions, shape, runs, table, signals, out, *numbers, work=workspace)
                self.xp.cuda.Device(self._device).synchronize()
            results[rows] = self.to_host(out)
        return results

    def lattice(self, programs: Sequence[Program], budget: ThreadBudget) -> list[Array]:
        pieces = list[Array]()
        for some in lattice_launch.in_groups(programs, self.limits):
            group = lattice_launch.Group(some, self.limits)
            inputs, kernel = self.to_device(np.concatenate(group.inputs)), self._kernel(2, Task.LATTICE, True)
            work, out = (self.xp.zeros(size, dtype=np.float64) for size in (group.work_size, group.out_size))
            count = len(group.blocks)
            numbers = *map(np.int32, (count, 0, 0, group.blocks.max())), np.int64(0)
            for shares in group.launches():
                budget.check()
                arrays = self.to_device(shares), inputs, work, self.xp.zeros(2 * count, dtype=np.uint32), out
                kernel((group.resident,), (self.limits.threads,), (*arrays, *numbers), shared_mem=0)
                self.xp.cuda.Device(self._device).synchronize()
            pieces += group.results(self.to_host(out))
        return list(lattice_launch.joined(programs, iter(pieces)))

    def europeans(self, work: Europeans, threads: int, advance: Callable[[int], object]) -> None:
        count = len(work.columns["converged"])
        shape, scratch = launch.europeans_shape(work.assets, work.greeks, count, self.limits)
        inputs = {name: Unexpanded(values) for name, values in work.inputs.items()} | dict(work.unexpanded())
        numbers = {**work.numbers, **launch.EUROPEAN_LIMITS, "scratch": scratch}
        call = DeviceCall(EuropeanCall, inputs, work.columns, numbers)
        with self.activate():
            uploaded, out = self.to_device(call.upload), self.xp.zeros(call.output_size, dtype=np.float64)
            signals, taken = self.xp.zeros(2 * shape.teams, dtype=np.uint32), 0
            while taken < count:
                self._launch(EUROPEANS[work.greeks], work.assets, shape, uploaded, uploaded, signals, out, count, 0, 0)
                before, taken = taken, min(int(self.to_host(signals)[0]), count)
                if taken == before:
                    raise BackendError("the GPU's kernel priced nothing; run gpu-hoc doctor")
                if taken < count:
                    advance(taken - before)
            call.unpack(self.to_host(out))
        work.columns["converged"][~np.isfinite(work.columns["price"])] = False
        advance(int(np.count_nonzero(work.columns["converged"])) - before)

    def _march_in_slices(self, task: Task, one: Marches, dimensions: int, keep: int, budget: ThreadBudget) -> Any:
        """One contract, in as many launches as it needs. Each leaves its whole grids for the next."""
        *earlier, last = launch.in_slices(task, dimensions, one.stages, self.limits)
        if not earlier:
            return self._march(task, [one], dimensions, keep)
        size = max(stage.points for stage in one.stages) ** dimensions
        grids = self.xp.empty(size, dtype=np.float64)
        for stages in earlier:
            self._march(task, [one._replace(stages=stages)], dimensions, stages[-1].points, grids)
            self.xp.cuda.Device(self._device).synchronize()
            budget.check()
        self._march(task, [one._replace(stages=last)], dimensions, keep, grids)
        return grids[: keep**dimensions].reshape(1, *output_shape(task, dimensions, last, keep))

    def _march(self, task: Task, groups: Sequence[Marches], dimensions: int, keep: int, out: Any = None) -> Any:
        """One launch."""
        shape = launch.launch_shape(task, dimensions, groups, self.limits)
        counts, lengths = [len(group.contracts) for group in groups], [len(group.stages) for group in groups]
        index = np.repeat(np.column_stack([np.cumsum(lengths) - lengths, lengths]), counts, axis=0)
        table = np.concatenate([index, *(stage_table(group.stages) for group in groups)], axis=None)
        contracts = np.concatenate([np.ascontiguousarray(g.contracts).view(np.float64) for g in groups], axis=None)
        if out is None:
            # NaN shows up any result that the kernel failed to write.
            out = self.xp.full(
                (len(index), *output_shape(task, dimensions, groups[0].stages, keep)), np.nan, np.float64
            )
        signals = self.xp.zeros(2 * shape.teams, dtype=np.uint32)
        self._launch(
            task, dimensions, shape, *map(self.to_device, (contracts, table)), signals, out, len(index), 0, keep
        )
        return out

    def _workspace(self, shape: launch.Shape) -> Any:
        return self.xp.empty(max(shape.teams * shape.work_size, 1), dtype=np.float64)

    def _launch(self, task: Task, dimensions: int, shape: launch.Shape, *arguments: Any, work: Any = None) -> None:
        """`arguments` are the kernel's, but for those that follow from the shape. A raw kernel converts nothing."""
        contracts, table, signals, out, *numbers = arguments
        work = self._workspace(shape) if work is None else work
        exact = *map(np.int32, (*numbers, shape.blocks)), np.int64(shape.work_size or -shape.shared_bytes // 8)
        kernel = self._kernel(dimensions, task, cooperative=shape.blocks > 1)
        blocks = (shape.teams * shape.blocks,)
        kernel(blocks, (shape.threads,), (contracts, table, work, signals, out, *exact), shared_mem=shape.shared_bytes)

    def _kernel(self, dimensions: int, task: Task, cooperative: bool) -> Any:
        key, name = (dimensions, task, cooperative), launch.kernel_name(dimensions, task)
        with self._lock:
            if key not in self._kernels:
                module = self.xp.RawModule(
                    code=launch.source(),
                    options=launch.OPTIONS,
                    name_expressions=[name],
                    enable_cooperative_groups=cooperative,
                )
                kernel = module.get_function(name)
                if self.limits.shared_bytes > _DEFAULT_SHARED_BYTES and task != Task.LATTICE:
                    kernel.max_dynamic_shared_size_bytes = self.limits.shared_bytes
                self._kernels[key] = kernel
            return self._kernels[key]
