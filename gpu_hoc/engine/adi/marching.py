"""Runs the ADI marches that contracts ask for."""

from collections.abc import Generator, Hashable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from ...backends.tasks import adi_workspace
from ...scheme.adi.program import Launch, Programs
from ...scheme.declarations import Run
from ...support.checks import Array
from ...support.errors import BackendError
from ...support.lanes import larger
from ..solve import MEMORY_GATE, Engine

# Refinement stops short of a march that needs more than this, in bytes and by the number of assets in updates
# of a node.
MOST_MEMORY, _MOST_UPDATES = 800_000_000, (3e8, 3e9, 3e9)
# The "csr" solver needs this many times the memory, and is allowed less work by the second factor.
_CSR_MEMORY, _CSR_WORK = 4, 8
_MOST_IN_A_TABLE = 2_000_000  # numbers of one launch's programs
Outcome = TypeVar("Outcome")


class Request(NamedTuple):
    """One march of each of some contracts."""

    programs: Programs
    contracts: Array  # their places among those programs
    runs: Array  # a row for each Run, whose place in a table is not known yet
    updates: Array


class _Piece(NamedTuple):
    """Programs that are written out together, and the rows of each request that march them."""

    programs: Programs
    contracts: Array
    rows: list[tuple[int, slice]]

    @property
    def size(self) -> int:
        return len(self.contracts) * self.programs.length


Work = Generator[list[Request], list[Array], Outcome]


def bytes_needed(run: Run, engine: Engine) -> float:
    return 8 * adi_workspace(engine.dimensions, run) * (1 if engine.solver == "fused" else _CSR_MEMORY)


def fits_the_limits(run: Run, updates: float, engine: Engine, most_updates: float) -> bool:
    usual = _MOST_UPDATES[engine.dimensions - 1] / (1 if engine.solver == "fused" else _CSR_WORK)
    past_memory = bytes_needed(run, engine) - min(MOST_MEMORY, engine.backend.memory)
    return larger(past_memory, updates - min(usual, most_updates)) <= 0


def perform(requests: Sequence[Request], points: Array, engine: Engine) -> list[Array]:
    """For each request, with a row for each contract or each point: the value, and its gradient and upper Hessian in
    the log spots."""
    each = (engine.dimensions + 1) * (engine.dimensions + 2) // 2
    results = [np.empty((len(request.runs), len(points), each)) for request in requests]
    for pieces in _in_launches(requests):
        found, first = _marched(_launch_of(pieces, requests, points, engine.dimensions), engine), 0
        for number, rows in (own for piece in pieces for own in piece.rows):
            room = results[number][rows]
            room[:] = found[first : first + len(room)]
            first += len(room)
    return [own.reshape(-1, each) for own in results]


def _launch_of(pieces: list[_Piece], requests: Sequence[Request], points: Array, dimensions: int) -> Launch:
    table, end = np.empty(points.size + sum(piece.size for piece in pieces)), points.size
    table[:end], runs, updates = points.ravel(), [], []
    for piece in pieces:
        starts = end + piece.programs.length * np.arange(len(piece.contracts) + 1)
        piece.programs.write(piece.contracts, table[end : end + piece.size])
        end += piece.size
        for number, rows in piece.rows:
            own = requests[number].runs[rows]
            own[:, 0], own[:, 1] = starts[:-1], starts[1:]
            runs.append(own)
            updates.append(requests[number].updates[rows])
    return Launch(dimensions, np.concatenate(runs), table, len(points), np.concatenate(updates))


def _in_launches(requests: Sequence[Request]) -> Iterator[list[_Piece]]:
    pieces: dict[Hashable, _Piece] = {}
    for number, (programs, contracts, *_) in enumerate(requests):
        if not programs.differ:
            pieces.setdefault(programs, _Piece(programs, contracts[:1], [])).rows.append((number, slice(None)))
            continue
        most = max(_MOST_IN_A_TABLE // programs.length, 1)
        for rows in (slice(first, first + most) for first in range(0, len(contracts), most)):
            piece = _Piece(programs, contracts[rows], [])
            pieces.setdefault((programs, piece.contracts.tobytes()), piece).rows.append((number, rows))
    launch, size = list[_Piece](), 0
    for piece in pieces.values():
        if launch and size + piece.size > _MOST_IN_A_TABLE:
            yield launch
            launch, size = [], 0
        launch.append(piece)
        size += piece.size
    if launch:
        yield launch


def _marched(launch: Launch, engine: Engine) -> Array:
    backend, needed = engine.backend, int(np.max(bytes_needed(launch.columns, engine)))
    try:
        with MEMORY_GATE.holding(needed, backend.memory):
            if engine.solver == "fused":
                return backend.adi(launch, engine.budget)
            from ...scheme.adi.march import march  # SciPy takes longer to load than most prices take

            return march(backend, launch, engine.budget)
    except MemoryError:
        if len(launch.runs) == 1:
            raise BackendError(
                f"the {backend.name} back end ran out of memory on one contract that needs "
                f"{needed / 1e6:,.0f} MB; free some memory, or raise tol"
            ) from None
    half = len(launch.runs) // 2
    return np.concatenate([_marched(launch.part(rows), engine) for rows in (slice(half), slice(half, None))])
