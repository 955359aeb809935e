"""Picks the back end. No GPU prices anything before it has passed a check against NumPy."""

import functools
import threading
import warnings

from ..backends.cupy_backend import CupyBackend, current_device
from ..backends.interface import Backend, NoDeviceError
from ..backends.numpy_backend import NumpyBackend
from ..errors import BackendError
from .selfcheck import AGREEMENT, QUICK, disagreement

_lock = threading.Lock()


def choose_backend(name: str, solver: str) -> Backend:
    if name == "numpy":
        return NumpyBackend()
    solver = "fused" if solver == "auto" else solver
    with _lock:
        if name == "auto" and not _gpu_is_trusted(solver):
            return NumpyBackend()
        return _checked_gpu(current_device(), solver)


def forget() -> None:
    """Drops what is known of the GPU, so that the next call checks it again."""
    for remembered in (_gpu_is_trusted, _checked_gpu):
        remembered.cache_clear()


@functools.cache
def _gpu_is_trusted(solver: str) -> bool:
    try:
        _checked_gpu(current_device(), solver)
    except NoDeviceError:
        return False
    except BackendError as error:
        warnings.warn(f"using the CPU, because the GPU failed its check: {error}", RuntimeWarning, stacklevel=5)
        return False
    return True


@functools.cache
def _checked_gpu(device: int, solver: str) -> Backend:
    try:
        backend = CupyBackend(device)
        gap = disagreement(backend, solver, QUICK)
    except BackendError:
        raise
    except Exception as error:
        raise BackendError(f"the GPU's check raised {error!r}; run gpu-hoc doctor") from error
    if not gap <= AGREEMENT:
        raise BackendError(
            f"solver {solver!r} on the GPU differs from NumPy by {gap:.2g}, where {AGREEMENT:g} is allowed; "
            "install the latest NVIDIA driver and CuPy, and run gpu-hoc doctor"
        )
    return backend
