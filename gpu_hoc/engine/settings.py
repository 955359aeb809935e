"""How a call asks to be priced, checked before any work."""

import os
from dataclasses import dataclass, replace

from .. import checks, machine
from ..batch import Batch
from ..errors import BackendError
from .choose import choose_backend
from .routes import ASSET_AXES, Route, choose_route
from .solve import Engine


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
    in_spots_only: bool = False  # with Greeks: leave out those that need solves of their own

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
        backend = choose_backend(self.backend, self.solver)
        obstacle = backend.why_not_fused()
        if self.solver == "fused" and obstacle:
            raise BackendError(f"solver 'fused' cannot run: {obstacle}")
        solver = self.solver if self.solver != "auto" else "csr" if obstacle else "fused"
        return Engine(backend, solver, assets, asset_axes=False)

    def route_for(self, batch: Batch) -> tuple[Route, Engine]:
        """Raises InputError if no route can price the batch."""
        engine = self.engine_for(batch.assets)
        compiled = engine.solver == "fused" and engine.backend.on_host
        route = choose_route(batch, self.axes, self.fixed, compiled)
        return route, replace(engine, asset_axes=True) if route is ASSET_AXES else engine
