"""From derivatives in the spots to Greeks with their errors; kernels/european/greeks.cuh is the twin.

All is in the Problem's units. Errors travel as modes: axis 0 of an array has the estimate, and then what each
independent source of error would add to it. So errors that cancel in a Greek are not counted twice.
"""

from dataclasses import dataclass

import numpy as np

from ....scheme.declarations import GREEK_ROUNDING, GREEK_SAFETY
from ....support.checks import Array
from ...greeks import Greeks, allowances, product, upper_entries
from ..problem import Problem


@dataclass(frozen=True)
class Derivatives:
    """In the holdings' sizes."""

    value: Array  # (1 + modes, count)
    first: Array  # (1 + modes, count, assets)
    second: Array  # (1 + modes, count, assets, assets)

    @classmethod
    def from_grid(cls, problem: Problem, loadings: Array, results: Array, errors: Array) -> "Derivatives":
        """From the value, gradient and upper Hessian in x, and the grids' estimates of their errors."""
        doubts = GREEK_SAFETY * np.abs(errors) + GREEK_ROUNDING * problem.size[:, None]
        return cls.from_stack(problem, loadings, _with_modes(results, doubts))

    @classmethod
    def from_stack(cls, problem: Problem, loadings: Array, stack: Array) -> "Derivatives":
        """From any number of such results for each contract, along axis 0."""
        cash_delta, cash_gamma = in_log_spots(loadings, stack)
        cash_gamma = cash_gamma - cash_delta[..., None] * np.eye(problem.assets)
        spot = problem.spot
        return cls(stack[..., 0], cash_delta / spot, cash_gamma / (spot[:, :, None] * spot[:, None, :]))

    @classmethod
    def from_entries(cls, results: Array, errors: Array, assets: int) -> "Derivatives":
        """From the value, gradient and upper Hessian in the holdings, each with an error of its own."""
        stack = _with_modes(results, errors)
        return cls(stack[..., 0], *_unpacked(stack, assets))

    def entries(self) -> tuple[Array, Array]:
        """The reverse of from_entries."""
        upper = self.second[(..., *np.triu_indices(self.first.shape[-1]))]
        return collapse(np.concatenate([self.value[..., None], self.first, upper], axis=-1))


def in_log_spots(loadings: Array, results: Array) -> tuple[Array, Array]:
    inverse, (gradient, hessian) = np.linalg.inv(loadings), _unpacked(results, loadings.shape[1])
    hessian = inverse.swapaxes(1, 2) @ hessian @ inverse
    return (gradient[..., None, :] @ inverse)[..., 0, :], (hessian + hessian.swapaxes(-1, -2)) / 2


def by_identities(problem: Problem, derivatives: Derivatives) -> tuple[Greeks, Greeks]:
    """The Greeks that the pricing equation gives, and their errors. For a European contract that is all of them."""
    return split(from_the_equation(problem, derivatives))


def from_the_equation(problem: Problem, derivatives: Derivatives) -> Greeks:
    """Each is linear in the derivatives, and keeps their first axis."""
    value, used = derivatives.value, problem.side != 0
    first = np.where(used, derivatives.first, 0)
    second = np.where(used[:, :, None] & used[:, None, :], derivatives.second, 0)
    cash_delta = product(problem.spot, first)
    cash_gamma = product(problem.spot[:, :, None] * problem.spot[:, None, :], second)
    today = problem.flat.today()
    theta = today.rate * value - product(today.rate[:, None] - today.dividend, cash_delta).sum(axis=-1)
    theta -= product(today.covariance, cash_gamma).sum(axis=(-1, -2)) / 2
    modes = {"delta": first, "gamma": second, "theta": theta}
    if not problem.early:
        by_deviation = product(problem.flat.correlation * problem.deviation[:, None, :], cash_gamma).sum(axis=-1)
        # A price that has a kink in a spot has one in its volatility too.
        by_deviation[np.isnan(cash_gamma.diagonal(axis1=-1, axis2=-2))] = np.nan
        modes |= by_quotes(problem, by_deviation, cash_gamma, cash_delta.sum(axis=-1) - value)
    return modes


def by_quotes(problem: Problem, by_deviation: Array, by_pair: Array, by_interest: Array) -> Greeks:
    """Vega, cega and rho, from derivatives in the market's totals."""
    per_vol, per_correlation, per_rate = problem.flat.moves()
    return {
        "vega": product(per_vol, by_deviation),
        "cega": product(per_correlation * (1 - np.eye(problem.assets)), by_pair),
        "rho": product(per_rate, by_interest),
    }


def within(problem: Problem, greeks: Greeks, errors: Greeks, share: float) -> Array:
    """Whether each contract has all its errors within this share of their allowances."""
    allowed = allowances(problem.spot, 1.0, greeks)
    past = [~(errors[name] <= share * allowed[name]).reshape(len(problem), -1) for name in greeks]
    return np.asarray(~np.hstack(past).any(axis=1))


def collapse(modes: Array) -> tuple[Array, Array]:
    return modes[0], np.abs(modes[1:]).sum(axis=0)


def split(modes: Greeks) -> tuple[Greeks, Greeks]:
    pairs = {name: collapse(values) for name, values in modes.items()}
    return {name: pair[0] for name, pair in pairs.items()}, {name: pair[1] for name, pair in pairs.items()}


def _with_modes(results: Array, errors: Array) -> Array:
    return np.concatenate([results[None], np.where(np.eye(results.shape[1])[:, None], errors, 0)])


def _unpacked(results: Array, n: int) -> tuple[Array, Array]:
    rows, columns = upper_entries(n)
    hessian = np.empty((*results.shape[:-1], n, n))
    hessian[..., rows, columns] = hessian[..., columns, rows] = results[..., n + 1 :]
    return results[..., 1 : n + 1], hessian
