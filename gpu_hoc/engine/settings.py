"""How a call asks to be priced, checked before any work."""

import os
from dataclasses import dataclass

from ..markets.smile import STICKY
from ..support import checks, machine
from ..support.errors import InputError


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
    chances: bool = False
    method: str = "auto"
    seed: int = 0
    sticky: str = "local"

    def __post_init__(self) -> None:
        object.__setattr__(self, "tol", checks.tolerance(self.tol))
        checks.choice("backend", self.backend, "auto", "numpy", "cupy")
        checks.choice("solver", self.solver, "auto", "csr", "fused")
        checks.choice("axes", self.axes, "auto", "assets", "principal")
        checks.choice("method", self.method, "auto", "grid", "simulation")
        checks.choice("sticky", self.sticky, *STICKY)
        if self.greeks and self.sticky != "local" and self.fixed:
            raise InputError(f"sticky is {self.sticky!r}, which a fixed grid cannot give: leave out points and steps")
        object.__setattr__(
            self, "seed", checks.whole_number("seed", 0 if self.seed is None else self.seed, 0, 2**63 - 1)
        )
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
