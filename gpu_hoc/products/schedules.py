"""When a rule applies, and when it pays: times, terms that hold them, and daily or continuous watching."""

import ast
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..support import checks
from ..support.errors import InputError
from .expressions import refusal, syntax_of
from .terms import CONTINUOUS, DAILY, Numbers

_FORMS = "write a time, a list, a term such as times or times[1:-1], daily, continuous, or daily(start, end)"


class Pick(NamedTuple):
    """One time, or some of the times that a term holds."""

    source: str | float
    place: int | tuple[int | None, ...] = (None, None, None)  # a slice as its three numbers

    def of(self, values: Numbers) -> Numbers:
        if isinstance(self.place, tuple):
            return values[slice(*self.place)]
        if not -len(values) <= self.place < len(values):
            raise InputError(f"{self.source}[{self.place}] is past the end of {self.source}, which has {len(values)}")
        return (values[self.place],)


class Schedule(NamedTuple):
    watching: str  # daily, continuous, or "" for dates
    picks: tuple[Pick, ...]  # the dates; or the start and end of the watching, and none for the whole life

    @property
    def terms(self) -> frozenset[str]:
        return frozenset(pick.source for pick in self.picks if isinstance(pick.source, str))

    def times(self, terms: Mapping[str, Any]) -> Numbers:
        each = (pick.of(terms[pick.source]) if isinstance(pick.source, str) else (pick.source,) for pick in self.picks)
        return tuple(time for times in each for time in times)


def read_schedule(given: Any) -> Schedule:
    if isinstance(given, str):
        return _parsed(" ".join(given.split()))
    times = np.atleast_1d(checks.numbers("the list", given, "times"))
    if times.ndim != 1 or not 1 <= len(times) <= checks.MAX_DATES:
        raise InputError(f"it has shape {times.shape}, and must be one list of 1 to {checks.MAX_DATES:,} times")
    return Schedule("", tuple(map(Pick, times.tolist())))


@functools.lru_cache(1024)
def _parsed(text: str) -> Schedule:
    def whole(piece: ast.expr | None) -> int | None:
        match piece:
            case None:
                return None
            case ast.Constant(value=int() as value):
                return value
            case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int() as value)):
                return -value
        raise refusal(text, piece, "is not allowed: an index is a whole number")

    def pick(piece: ast.expr) -> Pick:
        match piece:
            case ast.Constant(value=int() | float() as value) if value < 1e100:
                return Pick(float(value))
            case ast.Name(id=name) if name not in (DAILY, CONTINUOUS):
                return Pick(name)
            case ast.Subscript(value=ast.Name(id=name), slice=ast.Slice() as part):
                if whole(part.step) == 0:
                    raise refusal(text, piece, "has a step of zero")
                return Pick(name, (whole(part.lower), whole(part.upper), whole(part.step)))
            case ast.Subscript(value=ast.Name(id=name)):
                return Pick(name, whole(piece.slice) or 0)
        raise refusal(text, piece, f"is not allowed: {_FORMS}")

    match tree := syntax_of(text):
        case ast.Name(id=name) if name.lower() in (DAILY, CONTINUOUS):
            return Schedule(name.lower(), ())
        case ast.Call(func=ast.Name(id=name), args=[start, end], keywords=[]) if name.lower() in (DAILY, CONTINUOUS):
            return Schedule(name.lower(), (pick(start), pick(end)))
        case ast.List(elts=[_, *_] as pieces) | ast.Tuple(elts=[_, *_] as pieces):
            return Schedule("", tuple(map(pick, pieces)))
    return Schedule("", (pick(tree),))
