"""Minimises a sum of squares to rounding, so that the minimum moves smoothly with the problem.

A search that stops once the cost has stopped falling knows the minimum to the root of the rounding error only. That is
too little to take differences of, so this one ends with Newton's steps, and stops on their size.
"""

from typing import NamedTuple, Protocol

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


class Expansion(NamedTuple):
    """Of a cost about one point. Its Hessian is `convex` + `curvature`."""

    cost: float
    gradient: Array
    convex: Array
    curvature: Array


class Objective(Protocol):
    def cost(self, x: Array) -> float: ...

    def expansion(self, x: Array) -> Expansion: ...


class Minimum(NamedTuple):
    x: Array
    converged: bool


def minimise(objective: Objective, start: Array, near: bool = False) -> Minimum:
    """`near` says that `start` is the minimum of nearly the same problem."""
    x = start
    for _ in range(_MOST_ROUNDS):
        here = objective.expansion(x)
        step = _step(here, _CURVATURE_SHARES if near else _CURVATURE_SHARES[-1:])
        length = np.abs(step).max()
        if length < _LAST_STEP and near:
            return Minimum(x + step, True)
        step = _shortened(objective, x, step / max(length / _LONGEST_STEP, 1), here)
        x, near = x + step, near or np.abs(step).max() < _NEAR
    return Minimum(x, False)


def _step(here: Expansion, shares: tuple[float, ...]) -> Array:
    """With as much of the curvature as leaves the problem convex."""
    for share in shares[:-1]:
        try:
            return -cho_solve(cho_factor(here.convex + share * here.curvature), here.gradient)
        except LinAlgError:
            continue
    return -cho_solve(cho_factor(here.convex), here.gradient)


def _shortened(objective: Objective, x: Array, step: Array, here: Expansion) -> Array:
    for _ in range(_MOST_HALVINGS):
        promised = -here.gradient @ step
        if promised < _ROUNDING * (1 + here.cost):
            break
        if objective.cost(x + step) <= here.cost - _SUFFICIENT_FALL * promised:
            break
        step = step / 2
    return step
