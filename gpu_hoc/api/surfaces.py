"""surface(): one contract over a rectangle of its first two spots."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..engine.adi import rows as adi
from ..engine.ageing import add_what_is_due, batch_of
from ..engine.batch import NOTE, Batch, Contract
from ..engine.flat.greeks.exact import put_in_exercise
from ..engine.flat.problem import Problem
from ..engine.flat.rectangle import solve_rectangle
from ..engine.flat.rows import in_money
from ..engine.flat.totals import Totals
from ..engine.lattice import rows as lattice
from ..engine.result import gather_errors, summary
from ..engine.routes import ADI, LATTICE, ROUTES, SETTLED, Route, choose_routes, default_tol, greek_leeway
from ..engine.runner import engine_for_route, price_batch
from ..engine.settings import Settings
from ..engine.solve import Engine
from ..engine.threads import in_threads
from ..products.contracts import Market
from ..support import checks, plots
from ..support.checks import Array
from ..support.errors import ConvergenceError, InputError, warn_of_input
from ..support.progress import progress_bar
from . import guards
from .boundary import clearance
from .greek_warnings import warn_of_greeks

DEFAULT_COUNT, MAX_COUNT = 41, 501
_FIELDS = ("price", "error", "converged", "delta", "gamma", "delta_error", "gamma_error")


class Names(NamedTuple):
    """For a plot."""

    trade: str = ""
    assets: Sequence[str] = ()


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Surface:
    """Entry [i, j] belongs to spot1[i] and spot2[j]."""

    spot1: Array
    spot2: Array
    price: Array
    error: Array
    converged: Array
    delta: Array  # (..., n)
    gamma: Array  # (..., n, n)
    exercise: Array  # True where exercising today is best
    backend: str
    solver: str
    contract: str = ""  # in words
    greek_errors: Mapping[str, Array] | None = None  # of delta and gamma
    levels: Mapping[str, tuple[float, float]] | None = None  # a note's or a barrier's, as the two spots
    today: Array | None = None  # the market's two spots
    assets: Sequence[str] = ()  # their names, if it has them
    _clearance: Array | None = None  # its zero contour is the exercise boundary

    def __repr__(self) -> str:
        return f"Surface({summary(self.price, self.error, self.converged)}, {self.backend}/{self.solver})"

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """Returns a Matplotlib figure, and saves it if given a path."""
        return plots.plot_surface(self, path)


def surface(
    option: Contract,
    market: Market,
    *,
    spot1: ArrayLike | None = None,
    spot2: ArrayLike | None = None,
    tol: float | None = None,
    backend: str = "auto",
    solver: str = "auto",
    axes: str = "auto",
    progress: bool = False,
    threads: int | None = None,
) -> Surface:
    """Price, delta, gamma and the exercise region of one contract, with price()'s accuracy promise.

    `spot1` and `spot2` are the increasing spots along each side. They default to 41 spots within three
    standard deviations, and at most 50%, of the market's. A third asset stays at its spot.
    """
    one, shape = batch_of(option, market)
    for doubt in guards.doubts(option, market):
        warn_of_input(doubt)
    settings = Settings(tol, True, backend, solver, axes, threads=threads)
    return surface_of(one, shape, (spot1, spot2), settings, progress, Names(assets=market.assets or ()))


def surface_of(
    one: Batch,
    shape: tuple[int, ...],
    spots: Sequence[Any],
    settings: Settings,
    progress: bool,
    names: Names,
) -> Surface:
    if len(one) != 1 or one.assets < 2:
        raise InputError(
            f"a surface takes one contract on two or more assets, not a batch of shape {shape} "
            f"on {one.assets}: use price() for those"
        )
    sides = [_side(one, asset, given) for asset, given in enumerate(spots)]
    shape = (len(sides[0]), len(sides[1]))
    settings = replace(settings, greeks=True, in_spots_only=True)
    ((_, one, route, remark, leaves_to),) = choose_routes(one, settings)
    if route is None or route is SETTLED:
        raise InputError(remark or "the trade is over, so its value does not depend on the spots")
    engine, tol = (
        engine_for_route(one, route, settings, copies=shape[0] * shape[1]),
        settings.tol or default_tol(one, route),
    )
    for report in guards.about_smiles(one):
        warn_of_input(report)
    flat = Totals(one).flat if one.quoted and route not in (ADI, LATTICE) and not one.early else one
    batch = replace(flat, past=None).take(np.zeros(shape[0] * shape[1], dtype=int))
    batch.spot[:, :2] = np.stack(np.meshgrid(*sides, indexing="ij"), axis=-1).reshape(-1, 2)
    allowed = batch.allowed(tol)

    if route in (ADI, LATTICE):
        columns = _at_all_spots(route, one, batch, settings, tol, engine)
        if leaves_to and not columns["converged"].all():
            route, engine = leaves_to, engine_for_route(one, leaves_to, settings, copies=len(batch))
            columns = _at_all_spots(route, one, batch, settings, tol, engine)
        exercise = {"exercise": columns["exercised"].reshape(shape)}
    else:
        (columns,) = in_threads(lambda all_spots: _from_one_march(all_spots, allowed, engine), [batch], engine, 1)
        rest = np.flatnonzero(~columns["converged"] | ~columns["settled"]) if columns else np.arange(len(batch))
        with progress_bar(progress, len(rest)) as advance:
            singly = price_batch(batch.take(rest), settings, advance).columns
        for name in _FIELDS:
            columns.setdefault(name, singly[name])[rest] = singly[name]
        exercise = _put_in_exercise(batch, sides, columns, allowed)
    if one.past is not None:
        due = {"price": np.zeros(1)}
        add_what_is_due(one, due)
        columns["price"] = columns["price"] + due["price"]
    shaped = gather_errors({name: columns[name].reshape(*shape, *columns[name].shape[1:]) for name in _FIELDS})
    shaped |= exercise
    pairs = ", ".join(f"{value:g}" for value in one.correlation[0][np.triu_indices(one.assets, 1)])
    labels: dict[str, Any] = {
        "backend": engine.backend.name,
        "solver": engine.solver,
        "contract": f"{names.trade}: " * bool(names.trade) + f"{one.describe()}; ρ = {pairs}",
        "today": one.spot[0, :2].copy(),
        "assets": tuple(names.assets),
        "levels": _levels(one),
    }
    result = Surface(spot1=sides[0], spot2=sides[1], **labels, **shaped)
    if not result.converged.all():
        i, j = checks.first_position(~result.converged)
        raise ConvergenceError(
            f"{(~result.converged).sum()} spots missed the tolerance, the first at ({sides[0][i]:g}, "
            f"{sides[1][j]:g}) with an estimated error of {result.error[i, j]:.2g}; raise tol",
            result,
        )
    warn_of_greeks(batch, columns | {"route": np.array(ROUTES.index(route))}, shape)
    return result


def _at_all_spots(
    route: Route, one: Batch, batch: Batch, settings: Settings, tol: float, engine: Engine
) -> dict[str, Array]:
    def march(all_spots: Batch) -> dict[str, Array]:
        if route is ADI:
            return adi.price_spots(one, all_spots, settings, tol, engine)
        return lattice.price_spots(one, all_spots, lattice.Asked(settings, tol, engine, greek_leeway(one, route)))

    (columns,) = in_threads(march, [batch], engine, 1)
    return columns


def default_range(one: Batch, asset: int) -> tuple[float, float]:
    spot = one.spot[0, asset]
    if spot == 0:
        raise InputError(f"spot at position [{asset}] is 0, which suggests no range: give spot{asset + 1}")
    width = np.clip(3 * one.vol[0, asset] * np.sqrt(one.maturity[0]), 0.02, 0.5)
    return spot * (1 - width), spot * (1 + width)


def _levels(one: Batch) -> dict[str, tuple[float, float]] | None:
    """Of a note, those of its next date and its knock-in. An asset with no such level has NaN."""
    terms = None if one.terms is None else one.terms[0]
    if terms and one.product == NOTE:
        call = next((level for level in terms.call_level if level < np.inf), 0)
        shares = {"next call": call, "next coupon": terms.coupon_level[0], "knock-in": terms.knock_in}
        return {name: (share * terms.initial[0], share * terms.initial[1]) for name, share in shares.items() if share}
    if not (terms and getattr(terms, "barrier", None)):
        return None
    sides = {"lower barrier": terms.barrier.lower, "upper barrier": terms.barrier.upper}
    found = {name: [level if 0 < level < np.inf else np.nan for level in side[:2]] for name, side in sides.items()}
    return {name: (first, second) for name, (first, second) in found.items() if not np.isnan([first, second]).all()}


def _side(one: Batch, asset: int, given: ArrayLike | None) -> Array:
    if given is None:
        return np.linspace(*default_range(one, asset), DEFAULT_COUNT)
    spots = checks.numbers("spot", given)
    if spots.ndim != 1 or not 2 <= len(spots) <= MAX_COUNT or (np.diff(spots) <= 0).any():
        raise InputError(f"spot{asset + 1} must be a list of 2 to {MAX_COUNT} increasing spots, not {spots}")
    return spots


def _put_in_exercise(batch: Batch, sides: list[Array], columns: dict[str, Array], allowed: Array) -> dict[str, Array]:
    """Returns the Surface's fields that say where exercising today is best."""
    (problem, unit), shape = Problem.of(batch), tuple(map(len, sides))
    intrinsic, time_value = problem.floor * unit, columns["price"] - problem.excess * unit
    field = clearance(sides, time_value.reshape(shape), allowed.reshape(shape), smooth_pasting=batch.american)
    stop = (intrinsic > 0) & (field.ravel() < 0)
    columns["price"] = np.where(stop, intrinsic, np.maximum(columns["price"], intrinsic))
    # With the weights for the sides, the payoff's derivatives come in the spots.
    in_spots = replace(problem, side=batch.weight, spot=batch.spot)
    greeks, errors = ({name: columns[name + end] for name in ("delta", "gamma")} for end in ("", "_error"))
    put_in_exercise(in_spots, stop, greeks, errors)
    return {"exercise": stop.reshape(shape), "_clearance": np.where(stop.reshape(shape), field, np.abs(field))}


def _from_one_march(batch: Batch, allowed: Array, engine: Engine) -> dict[str, Array]:
    """Empty if the spots have to be priced one by one."""
    middle = np.sqrt(batch.spot[:1] * batch.spot[-1:])
    centre, unit = Problem.of(replace(batch.take(slice(1)), spot=middle))
    weight = np.abs(batch.weight[0])
    solved = solve_rectangle(centre, batch.spot * weight / unit, allowed / unit, engine)
    if solved is None:
        return {}
    flags = {name: solved.pop(name) for name in ("converged", "settled")}
    return flags | in_money(solved, weight[None], unit)
