"""gpu-hoc doctor: what works here, and why the rest does not."""

import platform
from argparse import Namespace
from collections.abc import Callable

from .. import __version__
from ..backends.cupy_backend import CupyBackend, current_device
from ..backends.interface import Backend, NoDeviceError
from ..backends.numpy_backend import NumpyBackend
from ..engine.selfcheck import AGREEMENT, closed_form_error, disagreement, kernels_of
from ..support.errors import BackendError


def doctor(options: Namespace) -> int:
    """Exits 1 if something that is present fails; a missing GPU or compiler is no failure."""
    print(f"gpu-hoc {__version__}, Python {platform.python_version()}, {platform.system()} {platform.machine()}")
    makers: dict[str, Callable[[], Backend]] = {"numpy": NumpyBackend, "cupy": lambda: CupyBackend(current_device())}
    healthy = True
    for name, make in makers.items():
        try:
            backend = make()
        except BackendError as error:
            print(f"{name}: not available: {error}")
            healthy &= isinstance(error, NoDeviceError)
            continue
        print(f"{name}: {backend.describe()}")
        for solver in ("csr", "fused"):
            passed, verdict = _examine(backend, solver)
            print(f"  {solver}: {verdict}", flush=True)
            healthy &= passed
    return int(not healthy)


def _examine(backend: Backend, solver: str) -> tuple[bool, str]:
    if solver == "fused" and (obstacle := backend.why_not_fused()):
        return True, f"not available: {obstacle}"
    if (backend.name, solver) == ("numpy", "csr"):
        gap, allowed, reference = closed_form_error(), 1e-6, "Margrabe's formula"
    else:
        try:
            gap, allowed, reference = disagreement(backend, kernels_of(solver)), AGREEMENT, "NumPy's csr"
        except BackendError as error:
            return False, f"FAILED: {error}"
    passed = gap <= allowed
    return passed, f"{'ok' if passed else 'FAILED'}, {gap:.1e} from {reference} (allowed {allowed:g})"
