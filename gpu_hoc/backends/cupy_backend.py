"""The GPU back end. This is the only module that imports CuPy."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..checks import Array
from ..declarations import Stage, Task
from ..errors import BackendError
from ..scheme.arrays import ThreadBudget
from . import launch
from .interface import NoDeviceError
from .tasks import output_shape, stage_table

_INSTALL = 'in a clone of gpu-hoc, run pip install ".[cuda13]", or ".[cuda12]" for a CUDA 12 driver'
_LIBRARIES = 'install the CUDA libraries with pip install "cupy-cuda13x[ctk]", or "cupy-cuda12x[ctk]"'
_DEFAULT_SHARED_BYTES = 48 << 10


def current_device() -> int:
    """The calling thread's CUDA device. Raises NoDeviceError where there is none to try."""
    try:
        import cupy
    except ImportError as error:
        if isinstance(error, ModuleNotFoundError) and error.name == "cupy":
            raise NoDeviceError(f"CuPy is not installed; {_INSTALL}") from None
        raise BackendError(f"CuPy failed to load ({error}); {_LIBRARIES}") from error
    try:
        if cupy.cuda.runtime.getDeviceCount() > 0:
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
    breadth = 64

    def __init__(self, device: int) -> None:
        import cupy

        if tuple(int(part) for part in cupy.__version__.split(".")[:2]) < (14, 1):
            raise BackendError(f"CuPy {cupy.__version__} is too old, as 14.1 is needed; {_INSTALL}")
        self.xp: Any = cupy
        self._device = device
        self._kernels: dict[tuple[int, Task, bool], Any] = {}
        self._lock = threading.Lock()
        self._stencil = cupy.ElementwiseKernel(**launch.stencil_kernel())
        with self.activate():
            self._properties = cupy.cuda.runtime.getDeviceProperties(device)
        self.memory = self._properties["totalGlobalMem"] * 3 // 4
        self.batch_memory = min(self.memory // 4, 2 << 30)
        self.limits = launch.Limits(
            self._properties["multiProcessorCount"], self._properties["sharedMemPerBlockOptin"], self.batch_memory
        )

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
        """Selects the device, and turns CUDA's faults into errors that say what to do."""
        cuda = self.xp.cuda
        try:
            # Workers are new threads, and each would otherwise start on device 0.
            with cuda.Device(self._device):
                yield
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
        alone = stage._replace(period=0, states=1)
        return self._launch(Task.SMOOTH, contracts, dimensions, [alone], stage.points)[:, 0]

    def csr_matrix(self, data: Any, indices: Any, indptr: Any) -> Any:
        from cupyx.scipy.sparse import csr_matrix

        return csr_matrix((data, indices, indptr), shape=(len(indptr) - 1,) * 2)

    def iterate(self, matrix: Any, rhs: Any, rtol: float) -> Any:
        from cupyx.scipy.sparse.linalg import bicgstab

        return bicgstab(matrix, rhs, rtol=float(rtol), maxiter=2000)[0]

    def fused(
        self, task: Task, contracts: Array, dimensions: int, stages: Sequence[Stage], keep: int, budget: ThreadBudget
    ) -> Array:
        budget.check()
        return self.to_host(self._launch(task, contracts, dimensions, stages, keep))

    def _launch(self, task: Task, contracts: Array, dimensions: int, stages: Sequence[Stage], keep: int) -> Any:
        xp, count = self.xp, len(contracts)
        shape = launch.launch_shape(task, dimensions, stages, count, self.limits)
        # NaN shows up any result that the kernel failed to write.
        out = xp.full((count, *output_shape(task, dimensions, stages, keep)), np.nan, dtype=np.float64)
        # A raw kernel converts nothing, so every type here is exact.
        arguments = (
            self.to_device(np.ascontiguousarray(contracts).view(np.float64)),
            self.to_device(stage_table(stages)),
            xp.empty(max(shape.teams * shape.work_size, 1), dtype=np.float64),
            xp.zeros(2 * shape.teams, dtype=np.uint32),
            out,
            *(np.int32(number) for number in (count, len(stages), keep, shape.blocks)),
            np.int64(shape.work_size or -shape.shared_bytes // 8),
        )
        kernel = self._kernel(dimensions, task, cooperative=shape.blocks > 1)
        kernel((shape.teams * shape.blocks,), (shape.threads,), arguments, shared_mem=shape.shared_bytes)
        return out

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
                if self.limits.shared_bytes > _DEFAULT_SHARED_BYTES:
                    kernel.max_dynamic_shared_size_bytes = self.limits.shared_bytes
                self._kernels[key] = kernel
            return self._kernels[key]
