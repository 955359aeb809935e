"""An option and a market, broadcast together and flattened to one contract a row."""

import math
from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np

from . import checks
from .checks import Array
from .contracts import Basket, Bermudan, Market, Max, Min, Option
from .declarations import STRIKE_SHARE
from .errors import InputError
from .scheme.events import Event, ExerciseDate
from .scheme.payoff import MAX, MIN, SUM, Payoff

MAX_CONTRACTS = 100_000_000
PER_CONTRACT = ("sign", "strike", "maturity", "rate", "weight", "spot", "vol", "dividend", "correlation")
_PAYOFFS = {Basket: Payoff(SUM), Max: Payoff(MAX), Min: Payoff(MIN)}


@dataclass(frozen=True)
class Batch:
    """Valid contracts with one payoff, one number of assets and one list of events."""

    payoff: Payoff
    american: bool
    sign: Array  # (count,), +1 for a call and -1 for a put
    strike: Array
    maturity: Array
    rate: Array
    weight: Array  # (count, assets); ones for max and min
    spot: Array
    vol: Array
    dividend: Array
    correlation: Array  # (count, assets, assets)
    events: tuple[Event, ...] = ()  # those at one time happen in this order
    times_in_years: bool = True  # or else as fractions of each contract's life
    # Before they were broadcast and flattened: the batch's shape, and the arrays. A part of a batch has none.
    shape: tuple[int, ...] = ()
    given: dict[str, Array] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.spot)

    @property
    def assets(self) -> int:
        return self.spot.shape[1]

    @property
    def scale(self) -> Array:
        """What the tolerance is relative to."""
        return self.payoff.underlying.scale(np.abs(self.weight) * self.spot)

    @property
    def early(self) -> bool:
        """Whether the price may depend on more than the spots at maturity."""
        return self.american or bool(self.events)

    def describe(self) -> str:
        """The first contract in words, without its market."""
        payoff = self.payoff.underlying.name
        if self.payoff.underlying == SUM:
            weights = self.weight[0].tolist()
            payoff = "spread" if weights == [1, -1] else f"basket ({', '.join(f'{w:g}' for w in weights)})"
        kind, years = "call" if self.sign[0] > 0 else "put", self.maturity[0]
        style = "American" if self.american else "Bermudan" if self.events else "European"
        return f"{style} {kind} on the {payoff}, strike {self.strike[0]:g}, maturity {years:g}"

    @property
    def default_tol(self) -> float:
        return (1e-6, 1e-5, 1e-4)[self.early + (self.assets == 3)]

    def allowed(self, tol: float | None) -> Array:
        """The error that the promise allows."""
        return (tol or self.default_tol) * self.scale + STRIKE_SHARE * np.abs(self.strike)

    def take(self, index: Array | slice) -> "Batch":
        return replace(self, shape=(), given={}, **{name: getattr(self, name)[index] for name in PER_CONTRACT})


def flatten(option: Option, market: Market) -> tuple[Batch, tuple[int, ...]]:
    """The batch and the shape that its results take."""
    if not isinstance(option, Option) or not isinstance(market, Market):
        got = f"{type(option).__name__} and {type(market).__name__}"
        raise InputError(f"option and market must be an Option and a Market, in that order, not {got}")
    per_asset = {"spot": market.spot, "vol": market.vol, "dividend": market.dividend}
    if isinstance(option.payoff, Basket):
        per_asset["weights"] = option.payoff.weights
    assets = _count_assets(per_asset)
    if assets > 1 and market.correlation is None and market.correlation_matrix is None:
        raise _no_correlation(per_asset, assets)
    source, correlation = _correlation(market, assets)
    sign = np.where(np.asarray(option.kind) == "call", 1.0, -1.0)
    single = {"kind": sign, "strike": option.strike, "maturity": option.maturity, "rate": market.rate}
    shapes = {name: array.shape for name, array in single.items()}
    shapes |= {name: array.shape[:-1] for name, array in per_asset.items()} | {source: correlation.shape[:-2]}
    shape = _common_shape(shapes)

    full = {name: _spread(array, shape) for name, array in single.items()}
    full |= {name: _spread(a, (*shape, assets)) for name, a in ({"weights": np.ones(assets)} | per_asset).items()}
    if not checks.plainly_within_range(market.vol, market.rate, market.dividend, option.maturity):
        for name, ok, remedy in checks.within_range(*(full[n] for n in ("vol", "rate", "dividend", "maturity"))):
            checks.require(ok, name, full[name], remedy)

    exercise = option.exercise
    batch = Batch(
        _payoff(option.payoff),
        exercise == "american",
        **{new: full[old].reshape(-1) for new, old in zip(PER_CONTRACT[:4], single, strict=True)},
        **{name: full[name].reshape(-1, assets) for name in ("spot", "vol", "dividend")},
        weight=full["weights"].reshape(-1, assets),
        correlation=_spread(correlation, (*shape, assets, assets)).reshape(-1, assets, assets),
        events=tuple(map(ExerciseDate, exercise.times.tolist())) if isinstance(exercise, Bermudan) else (),
        times_in_years=True,
        shape=shape,
        given={
            **dict(zip(PER_CONTRACT[:4], single.values(), strict=True)),
            **{name.removesuffix("s"): array for name, array in per_asset.items()},
            # The compiled path reads no diagonal.
            "correlation": correlation if market.correlation is None else market.correlation[..., None, None],
        },
    )
    return batch, shape


def split_by(*keys: Array) -> list[Array]:
    """The indices that share each distinct tuple of keys, in the order of those tuples."""
    order = np.lexsort(keys[::-1])
    changes = np.any([np.diff(key[order]) != 0 for key in keys], axis=0)
    return np.split(order, np.flatnonzero(changes) + 1) if len(order) else []


def _payoff(described: object) -> Payoff:
    for kind, payoff in _PAYOFFS.items():
        if isinstance(described, kind):
            return payoff
    raise InputError(f"payoff is {described!r}: it must be Basket(weights), Spread(), Max() or Min()")


def _spread(array: Array, shape: tuple[int, ...]) -> Array:
    """np.broadcast_to, with quick ways for the usual cases, in which it would cost more than a price."""
    if array.shape == shape:
        return array
    if array.flags.c_contiguous and array.size and array.shape == shape[len(shape) - array.ndim :]:
        return np.ndarray(shape, array.dtype, array.data, strides=(0,) * (len(shape) - array.ndim) + array.strides)
    return np.broadcast_to(array, shape)


def _count_assets(per_asset: dict[str, Array]) -> int:
    lengths = {name: array.shape[-1] for name, array in per_asset.items() if array.ndim}
    assets = max(lengths.values(), default=1)
    if any(length not in (1, assets) or length == 0 for length in lengths.values()):
        listed = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise InputError(f"the last axis holds one value for each asset, but {listed}")
    if assets > checks.MAX_ASSETS:
        raise InputError(
            f"{max(lengths, key=lengths.__getitem__)} has {assets} assets on its last axis, and at most "
            f"{checks.MAX_ASSETS} are supported: a grid grows exponentially with the assets, so use Monte "
            "Carlo or quadrature. For a batch of one-asset options, give the shape (..., 1)"
        )
    return assets


def _no_correlation(per_asset: dict[str, Array], assets: int) -> InputError:
    name = next(name for name, array in per_asset.items() if array.shape[-1:] == (assets,))
    hint = f"a batch of one-asset options, give {name} the shape (..., 1), as in np.array({name})[:, None]"
    if "weights" in per_asset and per_asset["weights"].shape[-1] == 1:
        return InputError(
            f"the basket has one asset, but {name} has {assets} values on its last axis, the assets' own: for {hint}"
        )
    demand = f"{assets} assets need a correlation or a correlation_matrix: give one to Market"
    return InputError(demand if "weights" in per_asset else f"{demand}. The last axis counts assets; for {hint}")


def _correlation(market: Market, assets: int) -> tuple[str, Array]:
    """The field that gave the correlations, and their matrices."""
    if market.correlation_matrix is not None:
        source, matrix = "correlation_matrix", market.correlation_matrix
        if matrix.shape[-1] != assets:
            raise InputError(f"{source} has shape {matrix.shape}, but there are {assets} assets")
    elif market.correlation is not None:
        source, matrix = "correlation", np.empty((*market.correlation.shape, assets, assets))
        for i, j in product(range(assets), repeat=2):
            matrix[..., i, j] = 1 if i == j else market.correlation
    else:
        return "correlation", np.ones((1, 1))
    if assets > 2 and not checks.plainly_definite(matrix):
        least = np.asarray(checks.smallest_eigenvalue(matrix))
        remedy = "the correlations must form a positive semi-definite matrix"
        if source == "correlation":
            remedy += "; each value of correlation is for every pair, and correlation_matrix takes different ones"
        checks.require(least >= -checks.EIGENVALUE_SLACK, f"{source}: the smallest eigenvalue", least, remedy)
    return source, matrix


def _common_shape(shapes: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    try:
        distinct = set(shapes.values())
        shape = np.broadcast_shapes(*distinct) if len(distinct) > 1 else distinct.pop()
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items() if shape)
        raise InputError(
            f"the batch shapes do not broadcast: {listed}; add axes, as in x[:, None], to form a table"
        ) from None
    if math.prod(shape) > MAX_CONTRACTS:
        raise InputError(f"the batch has shape {shape}: price at most {MAX_CONTRACTS:,} contracts a call")
    return shape
