"""Picks the back end. No kernel prices anything on a GPU before it has passed a check against NumPy."""

import functools
import math
import threading
import warnings
from collections.abc import Collection

from ..backends.cupy_backend import CupyBackend, current_device
from ..backends.interface import Backend, NoDeviceError
from ..backends.numpy_backend import NumpyBackend
from ..support.errors import BackendError
from .selfcheck import AGREEMENT, Kernel, disagreement

# Below this many seconds of one CPU core, work cannot repay the launches and transfers of a GPU.
LEAST_FOR_A_GPU = 0.005
# Loading CuPy and compiling a kernel take about this long. "auto" pays that once the work so far would have repaid it.
STARTING_A_GPU = 5.0
_work_so_far = [0.0]
_lock = threading.Lock()
_passed_over: list[BackendError] = []  # why "auto" has given up on the GPU


def choose_backend(name: str, kernels: Collection[Kernel] = (), seconds: float = 0) -> Backend:
    """`kernels` are those that the work may launch, and `seconds` a guess at its time on one CPU core."""
    if name == "numpy" or (name == "auto" and (seconds < LEAST_FOR_A_GPU or _passed_over)):
        return NumpyBackend()
    with _lock:
        _work_so_far[0] += seconds if name == "auto" else math.inf
        if _work_so_far[0] < STARTING_A_GPU:
            return NumpyBackend()
        try:
            device = current_device()
            for kernel in kernels:
                _check(device, kernel)
            return _gpu(device)
        except BackendError as error:
            if name != "auto":
                raise
            if not (isinstance(error, NoDeviceError) or _passed_over):
                warnings.warn(f"using the CPU, not the GPU: {error}", RuntimeWarning, stacklevel=5)
            _passed_over.append(error)
            return NumpyBackend()


def forget() -> None:
    """Drops what is known of the GPU, so that the next call checks it again."""
    _passed_over.clear()
    _work_so_far[0] = 0
    for remembered in (_gpu, _check):
        remembered.cache_clear()


_gpu = functools.cache(CupyBackend)


@functools.cache
def _check(device: int, kernel: Kernel) -> None:
    try:
        gap = disagreement(_gpu(device), [kernel])
    except BackendError:
        raise
    except Exception as error:
        raise BackendError(f"the GPU's check raised {error!r}; run gpu-hoc doctor") from error
    if not gap <= AGREEMENT:
        raise BackendError(
            f"{kernel.task.name.lower()} on the GPU differs from NumPy by {gap:.2g}, where {AGREEMENT:g} is allowed; "
            "install the latest NVIDIA driver and CuPy, and run gpu-hoc doctor"
        )
