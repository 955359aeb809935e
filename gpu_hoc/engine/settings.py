"""How a call asks to be priced, checked before any work."""

import os
from dataclasses import dataclass

from .. import checks, machine
from ..errors import BackendError, InputError
from .choose import choose_backend
from .solve import Engine

UNSTABLE_AXES = "axes is 'assets', but with three assets the scheme is unstable in them: use 'principal' or 'auto'"


@dataclass(frozen=True)
class Settings:
    tol: float | None = None
    greeks: bool = False
    backend: str = "auto"
    solver: str = "auto"
    axes: str = "auto"
    points: int | None = None
    steps: int | None = None
    threads: int | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "tol", checks.tolerance(self.tol))
        checks.choice("backend", self.backend, "auto", "numpy", "cupy")
        checks.choice("solver", self.solver, "auto", "csr", "fused")
        checks.choice("axes", self.axes, "auto", "assets", "principal")
        for name, least, most in (("points", 7, 65_537), ("steps", 1, 10_000_000), ("threads", 1, 4096)):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, checks.whole_number(name, getattr(self, name), least, most))

    @property
    def fixed(self) -> bool:
        return self.points is not None or self.steps is not None

    def thread_count(self) -> int:
        if self.threads:
            return self.threads
        if text := os.environ.get("GPU_HOC_THREADS", "").strip():
            return checks.whole_number("GPU_HOC_THREADS", int(text) if text.isdecimal() else text, 1, 4096)
        return machine.cores()

    def engine_for(self, assets: int) -> Engine:
        if self.axes == "assets" and assets > 2:
            raise InputError(UNSTABLE_AXES)
        backend = choose_backend(self.backend, self.solver)
        obstacle = backend.why_not_fused()
        if self.solver == "fused" and obstacle:
            raise BackendError(f"solver 'fused' cannot run: {obstacle}")
        solver = self.solver if self.solver != "auto" else "csr" if obstacle else "fused"
        # With one asset the two frames are the same.
        return Engine(backend, solver, assets, coupled=self.axes == "assets" and assets == 2)
