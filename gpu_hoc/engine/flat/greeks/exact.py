"""What is known exactly of the Greeks under early exercise."""

import numpy as np

from ....support.checks import Array
from ...greeks import Greeks
from ..problem import Problem


def payoff_derivatives(problem: Problem) -> tuple[Array, Array]:
    """Of the payoff where it is in the money; NaN on a ridge."""
    first = problem.sign[:, None] * problem.side * problem.payoff.underlying.gradient(problem.holdings)
    undefined = np.isnan(first)
    return first, np.where(undefined[:, :, None] & undefined[:, None, :], np.nan, 0.0)


def made_convex(problem: Problem, gamma: Array) -> Array:
    """The nearest gamma, in the log spots' measure, that a convex price can have. It is never further from the truth.

    Differences across an exercise boundary can leave a negative direction. Only a ridge makes a price concave.
    """
    size = np.where(problem.spot > 0, problem.spot, 1)
    size, gamma = size[:, :, None] * size[:, None, :], gamma.copy()
    convex = ~problem.payoff.underlying.has_ridge(problem.sign) & np.isfinite(gamma).all(axis=(1, 2))
    values, vectors = np.linalg.eigh((gamma * size)[convex])
    gamma[convex] -= vectors * np.minimum(values, 0)[:, None] @ vectors.swapaxes(1, 2) / size[convex]
    return np.where(convex[:, None, None] & np.eye(problem.assets, dtype=bool), np.abs(gamma), gamma)


def hold_to_shape(problem: Problem, greeks: Greeks, errors: Greeks) -> None:
    """An American price is convex but for a ridge, and never gains from having less time."""
    if problem.american:
        convex = made_convex(problem, greeks["gamma"])
        errors["gamma"], greeks["gamma"] = np.fmax(errors["gamma"], np.abs(convex - greeks["gamma"])), convex
        greeks["theta"] = np.minimum(greeks["theta"], 0)


def spread_kinks(problem: Problem, greeks: Greeks) -> None:
    """A price that has a kink in a spot has one in its volatility too. An asset that is not held has no Greeks."""
    kinked = np.isnan(greeks["gamma"]) & (problem.spot[:, :, None] * problem.spot[:, None, :] > 0)
    (per_vol, per_correlation, _), unused = problem.flat.moves(), problem.side == 0
    greeks["vega"][kinked.diagonal(axis1=1, axis2=2) & (per_vol > 0)] = np.nan
    greeks["cega"][kinked & (per_correlation * (1 - np.eye(problem.assets)) > 0)] = np.nan
    greeks["vega"][unused] = greeks["cega"][unused] = greeks["cega"].swapaxes(1, 2)[unused] = 0


def put_in_exercise(problem: Problem, exercised: Array, greeks: Greeks, errors: Greeks) -> None:
    """Gives the payoff's Greeks, among those in `greeks`, to the contracts that are exercised today.

    An American's grids have the same ones, unless they disagree on its exercise, so any gap joins its error.
    A Bermudan's grids hold the value of waiting.
    """
    first, second = payoff_derivatives(problem.take(exercised))
    for name, values in greeks.items():
        exact = {"delta": first, "gamma": second}.get(name, np.zeros(()))
        gap = np.fmax(errors[name][exercised], np.abs(values[exercised] - exact))
        # Theta from the equation means nothing where the option is exercised.
        errors[name][exercised] = np.nan_to_num(gap) if problem.american and name != "theta" else 0
        values[exercised] = exact
