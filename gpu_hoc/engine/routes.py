"""The routes to a price, what each declares that it can price, and the one choice among them.

A route lists what it takes, not what it refuses. So a new feature is refused by name until a route claims it.
"""

from typing import Any, NamedTuple

import numpy as np

from ..markets.smile import Smile
from ..products.terms import CONTINUOUS, DAILY
from ..scheme.events import ExerciseDate
from ..scheme.payoff import MAX, MIN, RAMP, SUM
from ..support.checks import Array
from .batch import DIGITAL, NOTE, OPTION, PRODUCT, Batch
from .lattice.rows import obstacle
from .settings import Settings

# Features, by the names that a refusal gives them.
NO_CHOICE = "a contract with no choice"
AMERICAN = "American exercise"
CHOICES = "an issuer's or a holder's choice"
ASSETS = {1: "one asset", 2: "two assets", 3: "three assets"}
FOUR_OR_FIVE = "four or five assets"
MANY_ASSETS = "more than five assets"
BARRIERS = "barriers"
WINDOWS = "exercise windows"
SMILES = "smiles"
CASH_DIVIDENDS = "cash dividends"
EARLY_UNDER_CURVES = "early exercise under curves or discrete dividends"
EARLY_QUANTOS = "early exercise of quantos"
WIDE = "a volatility times the root of the maturity past 3"
STILL = "an asset with no volatility or no value"
OBSERVED_TODAY = "a note that is observed today"
OVER = "a trade that is over"
FIXED_GRID = "a fixed grid"
GREEKS = "Greeks"
SURFACE = "a surface"
UNSTABLE_AXES = "axes is 'assets', but with three assets the scheme is unstable in them: use 'principal' or 'auto'"

# These two bar no route. They only order the lattice and the ADI march, where both can price a row.
_SUITS_THE_LATTICE = "suits the lattice"
_TIGHT = "a tight tol"
_HINTS = frozenset({_SUITS_THE_LATTICE, _TIGHT})
# The ADI march is the quicker for a note up to this correlation, and up to so many dates on one asset and on more. On
# three assets that is so only where its walls spare it the steps of daily or continuous watching.
_LOOSELY_CORRELATED = 0.7
_FEW_DATES = (1000, 16)
# Its extrapolation also reaches any tol below this sooner than the lattice's refinement.
_TIGHTEST_FOR_THE_LATTICE = 1e-5

# Past this deviation most of a spot's mean lies on paths that no simulation meets.
_WIDEST_SIMULATED = 3.0
_LEAST_DEVIATION = 1e-6
_PAYOFFS = frozenset(part.name for part in (SUM, MAX, MIN, RAMP))
_ON_A_GRID = _PAYOFFS | {OPTION, NO_CHOICE, WIDE, STILL, GREEKS, *ASSETS.values()}
_MARCHES = _ON_A_GRID | {AMERICAN, ExerciseDate.name, FIXED_GRID, SURFACE}
_REAL_MARKETS = frozenset({SMILES, CASH_DIVIDENDS, EARLY_UNDER_CURVES, EARLY_QUANTOS})


class Route(NamedTuple):
    name: str  # as Result.route has it
    title: str
    takes: frozenset[str]


# The first three take a European contract's curves, quantos and proportional dividends as totals to maturity.
PRINCIPAL_AXES = Route("principal axes", "the march in principal axes", _MARCHES)
ASSET_AXES = Route("asset axes", "the march in asset axes", _MARCHES - {ASSETS[3]})
COMPILED_EUROPEAN = Route("compiled European", "the compiled European path", _ON_A_GRID)
ADI = Route("ADI", "the ADI march", _MARCHES | _REAL_MARKETS | {BARRIERS, WINDOWS, DIGITAL, NOTE, CHOICES})
VARIANCE_CLOCK = Route(
    "variance clock",
    "the march on a variance clock",
    _PAYOFFS | _REAL_MARKETS - {SMILES} | {OPTION, AMERICAN, ASSETS[1], WIDE, STILL},
)
LATTICE = Route(
    "lattice",
    "the lattice march",
    _ON_A_GRID - {STILL}
    | _REAL_MARKETS
    | {ExerciseDate.name, SURFACE, BARRIERS, DIGITAL, NOTE, OBSERVED_TODAY, PRODUCT, CHOICES, FOUR_OR_FIVE},
)
SIMULATION = Route(
    "simulation",
    "simulation",
    _ON_A_GRID - {WIDE}
    | {SMILES, CASH_DIVIDENDS, BARRIERS, DIGITAL, NOTE, OBSERVED_TODAY, PRODUCT, FOUR_OR_FIVE, MANY_ASSETS},
)
# Where the lattice could price a row, simulation keeps the lattice's tolerance.
FINE_SIMULATION = Route(SIMULATION.name, SIMULATION.title, SIMULATION.takes & LATTICE.takes)
SIMULATIONS = (SIMULATION, FINE_SIMULATION)
SETTLED = Route("settled", "discounting", frozenset({OVER}))
ROUTES = (COMPILED_EUROPEAN, PRINCIPAL_AXES, ASSET_AXES, VARIANCE_CLOCK, ADI, LATTICE, *SIMULATIONS, SETTLED)


class _Obstacle(str):
    """A feature of a product's rules that the lattice itself has named. It is no bar to simulation."""


class Share(NamedTuple):
    """Rows of a batch that take one route, or that are refused for one reason."""

    rows: Array | slice
    batch: Batch
    route: Route | None
    remark: str = ""  # the refusal; or why "auto" has left the grids
    leaves_to: Route | None = None  # the route that prices what the first finds too hard


_Choice = tuple[Route | None, str, Route | None]  # a Share's last three fields


def choose_routes(batch: Batch, settings: Settings) -> list[Share]:
    """Each row takes the fastest route that the settings allow and that declares all of the row's features."""
    if settings.axes != "assets":
        batch = batch.simplified(quantos=not settings.greeks)
    found = _features(batch, settings)
    everywhere = {name for name, rows in found.items() if np.any(rows) and np.all(rows)}
    mixed = {name: rows for name, rows in found.items() if name not in everywhere and np.any(rows)}
    if not mixed:
        return [Share(slice(None), batch, *_first_that_takes(everywhere, batch.assets, settings))]
    patterns, which = np.unique(np.column_stack([*mixed.values()]), axis=0, return_inverse=True)
    rows_of: dict[_Choice, Array] = {}
    for number, pattern in enumerate(patterns):
        needed = everywhere | {name for name, present in zip(mixed, pattern, strict=True) if present}
        choice = _first_that_takes(needed, batch.assets, settings)
        rows_of[choice] = rows_of.get(choice, False) | (which.ravel() == number)
    return [Share(np.flatnonzero(rows), batch.take(rows), *choice) for choice, rows in rows_of.items()]


def default_tol(batch: Batch, route: Route | None) -> float:
    if route is SIMULATION:
        return 1e-3
    if batch.product in (NOTE, PRODUCT) or batch.assets > 3:
        return 1e-4
    return option_tol(batch.assets, batch.early or route not in (COMPILED_EUROPEAN, PRINCIPAL_AXES, ASSET_AXES))


def option_tol(assets: int, marched: bool) -> float:
    """`marched` says that it is no plain European."""
    return (1e-6, 1e-5, 1e-4)[marched + (assets == 3)]


def greek_leeway(batch: Batch, route: Route | None) -> float:
    """The factor on the usual allowance of a Greek."""
    return 100.0 if route in SIMULATIONS else 10.0 if batch.product in (NOTE, PRODUCT) or batch.assets > 3 else 1.0


def allowed_errors(batch: Batch, settings: Settings) -> Array:
    """What the promise allows each row."""
    allowed = np.empty(len(batch))
    for share in choose_routes(batch, settings):
        allowed[share.rows] = share.batch.allowed(settings.tol or default_tol(share.batch, share.route))
    return allowed


def _first_that_takes(features: set[str], assets: int, settings: Settings) -> _Choice:
    if OVER in features:
        return SETTLED, "", None
    needed = features - _HINTS
    # With one asset the two frames are the same.
    axes = settings.axes if assets > 1 else "auto"
    general = [LATTICE, ADI] if features & _HINTS == {_SUITS_THE_LATTICE} else [ADI, LATTICE]
    may_simulate = settings.method == "simulation" or (settings.method == "auto" and axes == "auto")
    if may_simulate:
        general.insert(0 if assets == 5 else len(general), FINE_SIMULATION)
    grids = [COMPILED_EUROPEAN, PRINCIPAL_AXES, VARIANCE_CLOCK, *general]
    if axes == "principal":
        grids = grids[:2]
    elif axes == "assets":
        grids = [ASSET_AXES] if needed <= PRINCIPAL_AXES.takes else [ADI, LATTICE]
    if settings.method == "simulation":
        grids = []
    if able := [route for route in grids if needed <= route.takes]:
        return able[0], "", _second_route(able, _TIGHT in features)

    def refusal(route: Route) -> str:
        return f"{route.title} cannot price {', '.join(sorted(needed - route.takes))}"

    marches = [route for route in grids if route not in (COMPILED_EUROPEAN, *SIMULATIONS)]
    nearest = sorted(marches, key=lambda route: len(needed - route.takes))[:1]
    needed_to_simulate = {name for name in needed if not isinstance(name, _Obstacle)}
    if may_simulate and needed_to_simulate <= SIMULATION.takes:
        return SIMULATION, f"priced by simulation, as {refusal(nearest[0])}" if grids else "", None
    if grids == [ASSET_AXES]:
        return None, UNSTABLE_AXES, None
    refusals = list(map(refusal, nearest))
    needed = needed_to_simulate
    return None, ", and ".join(refusals + [refusal(SIMULATION)] * may_simulate), None


def _second_route(able: list[Route], tight: bool) -> Route | None:
    """For the rows on which the first of those that are able does not converge."""
    if len(able) == 1 or able[0] is PRINCIPAL_AXES or (tight and able[1] in (LATTICE, FINE_SIMULATION)):
        return None
    return able[1]


def _features(batch: Batch, settings: Settings) -> dict[str, Any]:
    """Each with whether the batch has it, or the rows that do."""
    named = {
        batch.product,
        batch.payoff.underlying.name,
        batch.payoff.shape.name,
        ASSETS.get(batch.assets, FOUR_OR_FIVE if batch.assets <= 5 else MANY_ASSETS),
    }
    found: dict[str, Any] = dict.fromkeys(named | {event.name for event in batch.events}, True)
    found |= {AMERICAN: batch.american, NO_CHOICE: not batch.early}
    found |= {FIXED_GRID: settings.fixed, GREEKS: settings.greeks, SURFACE: settings.in_spots_only}
    if batch.past is not None:
        found[OVER] = np.array([past.is_over for past in batch.past], dtype=bool)
    if batch.terms is not None:
        found |= _of_terms(batch)
    if batch.terms is not None or batch.quoted or batch.assets > 3:
        found[_TIGHT] = (settings.tol or 1.0) < _TIGHTEST_FOR_THE_LATTICE
        found[STILL] = (batch.vol * np.sqrt(batch.maturity)[:, None] < _LEAST_DEVIATION).any(axis=1) & (
            batch.maturity > 0
        )
        found[STILL] |= (batch.spot == 0).any(axis=1)
    if settings.method == "simulation" or batch.assets > 3 or batch.product == PRODUCT:
        found[WIDE] = batch.vol.max(axis=1) * np.sqrt(batch.maturity) > _WIDEST_SIMULATED
    if quoted := batch.quoted:
        found[SMILES] = quoted.where(quoted.vol, Smile).any(axis=1)
        found[CASH_DIVIDENDS] = quoted.first_cash <= batch.maturity * (1 + 1e-12)
        if batch.early:
            changes = (quoted.vol + quoted.dividend + quoted.discrete_dividends > 0).any(axis=1) | (quoted.rate > 0)
            found |= {EARLY_UNDER_CURVES: changes, EARLY_QUANTOS: ~np.isnan(quoted.foreign_rate).all(axis=1)}
    if batch.product == NOTE:
        found[_SUITS_THE_LATTICE] = _notes_for_the_lattice(batch, found.get(SMILES, False), settings.in_spots_only)
    elif batch.assets == 3 and SMILES in found:
        found[_SUITS_THE_LATTICE] = found[SMILES] & ~np.asarray(found.get(BARRIERS, False))
    return found


def _notes_for_the_lattice(batch: Batch, smiles: Any, is_surface: bool) -> Array:
    assert batch.terms is not None
    watching = [own.knock_in_times if own.knock_in and not own.knocked_in else () for own in batch.terms]
    listed = [0 if isinstance(times, str) else len(times) for times in watching]
    dates = np.maximum([len(own.times) for own in batch.terms], listed)
    if batch.assets == 1:
        return np.asarray(dates > _FEW_DATES[0])
    closest = np.abs(batch.correlation - np.eye(batch.assets)).max(axis=(1, 2))
    throughout = np.array([times in (DAILY, CONTINUOUS) for times in watching], dtype=bool)
    suits = (closest > _LOOSELY_CORRELATED) | (dates > _FEW_DATES[1]) | smiles | ((batch.assets > 2) & ~throughout)
    # The lattice watches at its own steps, which a surface's spots beside the level would see.
    return np.asarray(suits & ~(is_surface & throughout))


def _of_terms(batch: Batch) -> dict[str, Array]:
    def rows(test: Any) -> Array:
        return np.fromiter(map(test, batch.terms), bool, len(batch))  # type: ignore[arg-type]

    if batch.product == OPTION:
        return {BARRIERS: rows(lambda own: own.barrier is not None), WINDOWS: rows(lambda own: own.start > 0)}
    if batch.product == NOTE:
        return {CHOICES: rows(lambda own: bool(own.choice_times)), OBSERVED_TODAY: rows(lambda own: not own.times[0])}
    obstacles = np.array([obstacle(own.script) for own in batch.terms])  # type: ignore[union-attr]
    return {CHOICES: rows(lambda own: own.script.has_choices)} | {
        _Obstacle(name): obstacles == name for name in set(obstacles) - {""}
    }
