"""Minimises a sum of squares to rounding, so that the minimum moves smoothly with the problem.

A search that stops once the cost has stopped falling knows the minimum to the root of the rounding error only. That is
too little to take differences of, so this one ends with Newton's steps, and stops on their size.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from ..support.checks import Array

_MOST_ROUNDS = 300
# Newton's step leaves an error of about its own square, so the last one may be this long.
_LAST_STEP = 1e-7
# No coefficient, each of which is a logarithm, moves by more than this in one step.
_LONGEST_STEP = 1.0
# A fall in the cost that is below this share of it cannot be told from rounding.
_ROUNDING = 1e-9
# A step is kept if the cost falls by this share of what its slope promises.
_SUFFICIENT_FALL = 0.1
_MOST_HALVINGS = 30
# The shares of the residuals' own curvature to try: 1 is Newton's step, and 0 is Gauss and Newton's.
_CURVATURE_SHARES = (1.0, 0.9, 0.5, 0.0)
# Until a step is shorter than this, the residuals are too far from their last values for that curvature to help.
_NEAR = 0.05
# Another problem's Hessian serves for a first step up to this long, and while each is below this share of the last.
_LONGEST_FOLLOWED = 1e-2
_SHRINKING = 0.2
_LEFT_BY_FOLLOWING = 1e-11  # the next step, which is not taken


class Expansion(NamedTuple):
    """Of a cost about one point. Its Hessian is `convex` + `curvature`."""

    cost: float
    gradient: Array
    convex: Array
    curvature: Array


class Objective(Protocol):
    def cost(self, x: Array) -> float: ...

    def expansion(self, x: Array) -> Expansion: ...


class Followable(Objective, Protocol):
    def gradient(self, x: Array) -> Array: ...


class Minimum(NamedTuple):
    x: Array
    converged: bool
    hessian: Any  # there, as Cholesky's factors


def minimise(objective: Objective, start: Array, near: bool = False) -> Minimum:
    """`near` says that `start` is the minimum of nearly the same problem."""
    x = start
    for _ in range(_MOST_ROUNDS):
        here = objective.expansion(x)
        hessian = _factored(here, _CURVATURE_SHARES if near else _CURVATURE_SHARES[-1:])
        step = -cho_solve(hessian, here.gradient)
        length = np.abs(step).max()
        if length < _LAST_STEP and near:
            return Minimum(x + step, True, hessian)
        step = _shortened(objective, x, step / max(length / _LONGEST_STEP, 1), here)
        x, near = x + step, near or np.abs(step).max() < _NEAR
    return Minimum(x, False, hessian)


def follow(objective: Followable, start: Array, hessian: Any) -> Minimum:
    """From the minimum of nearly the same problem, and that one's Hessian.

    The first step is the minimum's derivative, by the implicit function theorem, and the next take out what is not
    linear. A move that is too large for that gets a search of its own.
    """
    x, last = start, 0.0
    while True:
        step = -cho_solve(hessian, objective.gradient(x))
        length = np.abs(step).max()
        if not length < (_SHRINKING * last or _LONGEST_FOLLOWED):
            return minimise(objective, x, near=True)
        if length * (length / last if last else 1) < _LEFT_BY_FOLLOWING:
            return Minimum(x + step, True, hessian)
        x, last = x + step, length


def newtons_step(here: Expansion) -> Array:
    """With no search along it."""
    step = -cho_solve(_factored(here, _CURVATURE_SHARES), here.gradient)
    return step / max(np.abs(step).max() / _LONGEST_STEP, 1)


def _factored(here: Expansion, shares: tuple[float, ...]) -> Any:
    """The Hessian, with as much of the curvature as leaves the problem convex."""
    for share in shares[:-1]:
        try:
            return cho_factor(here.convex + share * here.curvature)
        except LinAlgError:
            continue
    return cho_factor(here.convex)


def _shortened(objective: Objective, x: Array, step: Array, here: Expansion) -> Array:
    for _ in range(_MOST_HALVINGS):
        promised = -here.gradient @ step
        if promised < _ROUNDING * (1 + here.cost):
            break
        if objective.cost(x + step) <= here.cost - _SUFFICIENT_FALL * promised:
            break
        step = step / 2
    return step
