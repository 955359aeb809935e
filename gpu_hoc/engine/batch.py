"""A contract and a market, broadcast together and flattened to one contract a row."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import product
from typing import Any

import numpy as np

from ..markets.fields import Quoted, as_codes, as_numbers, quanto_numbers
from ..markets.model import AssetQuotes, MarketQuotes
from ..markets.smile import Smile
from ..products import terms
from ..products.autocallable import Autocallable
from ..products.contracts import American, Basket, Bermudan, Digital, KnockIn, Market, Max, Min, Option
from ..products.own_rules import digital_product, note_script, option_product
from ..products.product import Product
from ..products.rules import BASKET, BEST, WORST
from ..products.script import ProductTerms, Script
from ..products.terms import Barrier, OptionTerms
from ..scheme.declarations import STRIKE_SHARE
from ..scheme.events import Event, ExerciseDate
from ..scheme.payoff import MAX, MIN, SUM, Payoff
from ..support import checks
from ..support.checks import Array
from ..support.errors import InputError

Contract = Option | Digital | Autocallable | Product
OPTION, DIGITAL, NOTE, PRODUCT = "options", "digitals", "notes", "products as rules"
PER_CONTRACT = ("sign", "strike", "maturity", "rate", "weight", "spot", "vol", "dividend", "correlation")
PAYOFFS = {Basket: Payoff(SUM), Max: Payoff(MAX), Min: Payoff(MIN)}
_IN_RULES = {SUM.name: BASKET, MAX.name: BEST, MIN.name: WORST}
_QUOTABLE = ("rate", "vol", "dividend", "discrete_dividends")
_note_script = lru_cache(256)(note_script)


@dataclass(frozen=True)
class Batch:
    """Valid contracts of one product, with one payoff, one number of assets and one list of events."""

    payoff: Payoff
    american: bool
    sign: Array  # (count,), +1 for a call and -1 for a put
    strike: Array
    maturity: Array
    rate: Array  # where `quoted` has a curve or a smile, this and the vol and dividend only show its size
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
    product: str = OPTION
    terms: Array | None = None  # (count,) of OptionTerms, NoteTerms or ProductTerms
    face: Array | None = None  # a digital's cash, or a note's notional
    quoted: Quoted | None = None
    past: Array | None = None  # (count,) of Past, for trades whose terms are what is left of them

    def __len__(self) -> int:
        return len(self.spot)

    @property
    def assets(self) -> int:
        return self.spot.shape[1]

    @property
    def scale(self) -> Array:
        """What the tolerance is relative to."""
        if self.face is not None:
            return np.abs(self.face)
        return self.payoff.underlying.scale(np.abs(self.weight) * self.spot)

    @property
    def early(self) -> bool:
        """Whether the holder may exercise before maturity."""
        return self.american or bool(self.events)

    @property
    def under_smiles(self) -> Array:
        """Which rows are."""
        if not self.quoted:
            return np.zeros(len(self), dtype=bool)
        return np.asarray(self.quoted.where(self.quoted.vol, Smile).any(axis=1))

    @property
    def last_payment(self) -> Array:
        if self.terms is None or self.product == OPTION:
            return self.maturity
        if self.product == NOTE:
            return np.array([own.payment_times[-1] for own in self.terms])
        paid = [max((act.paid or 0.0 for act in own.script.acts()), default=0.0) for own in self.terms]
        return np.maximum(self.maturity, paid)

    def simplified(self, quantos: bool) -> "Batch":
        """With a number for each curve that is flat until the last payment, and without dividends that come after it.

        With `quantos`, one in a flat market becomes its dividend yield, which has the same price and other Greeks.
        """
        if not self.quoted or not (self.early or self.product != OPTION or self.under_smiles.any()):
            return self
        quoted, numbers = self.quoted.until(self.last_payment, {name: getattr(self, name) for name in _QUOTABLE[:3]})
        if quantos and self.early:
            flat = ~np.isnan(quoted.foreign_rate) & (quoted.vol + quoted.dividend + quoted.rate[:, None] == 0)
            lost = numbers["rate"][:, None] - quoted.foreign_rate + quoted.fx_covariance * numbers["vol"]
            numbers["dividend"] = numbers["dividend"] + np.where(flat, lost, 0)
            quoted = replace(
                quoted,
                foreign_rate=np.where(flat, np.nan, quoted.foreign_rate),
                fx_covariance=quoted.fx_covariance * ~flat,
            )
        return replace(self, quoted=None if quoted.is_empty else quoted, given={}, **numbers)

    def script(self, row: int) -> Script:
        """A row's rules, for a notional or a cash of 1."""
        own: Any = OptionTerms() if self.terms is None else self.terms[row]
        if self.product == PRODUCT:
            return own.script
        if self.product == NOTE:
            return _note_script(own)
        return self.as_rules(row).script

    def as_rules(self, row: int) -> ProductTerms:
        """An option or a digital."""
        own: Any = OptionTerms() if self.terms is None else self.terms[row]
        life, underlying = self.maturity[row].item(), _IN_RULES[self.payoff.underlying.name]
        plain = underlying, self.weight[row] if underlying == BASKET else None, self.sign[row], self.strike[row], life
        if self.product == DIGITAL:
            product = digital_product(*plain)
        else:
            dates = [event.time * (1 if self.times_in_years else life) for event in self.events]
            product = option_product(*plain, own.start if self.american else dates, own.barrier)
        return product.each(self.assets).item()

    @property
    def market_keys(self) -> Array:
        """A row of numbers for each contract, which is the same where market() is."""
        quoted = list(vars(self.quoted).values())[1:] if self.quoted else []
        keys = np.column_stack([self.rate, self.spot, self.vol, self.dividend, *quoted])
        return np.where(np.isnan(keys), np.finfo(float).max, keys)

    def markets(self) -> list[MarketQuotes]:
        """Of each row. Equal ones are one object."""
        keys = list(map(tuple, self.market_keys.tolist()))
        distinct = {key: self.market(row) for key, row in {key: row for row, key in enumerate(keys)}.items()}
        return [distinct[key] for key in keys]

    def market(self, row: int) -> MarketQuotes:
        numbers = zip(*(values[row].tolist() for values in (self.spot, self.vol, self.dividend)), strict=True)
        assets, rate = [AssetQuotes(*each) for each in numbers], self.rate[row].item()
        if not (quoted := self.quoted):
            return MarketQuotes(rate, tuple(assets))
        for k, own in enumerate(assets):
            vol, dividend, drops = (quoted.table[getattr(quoted, name)[row, k]] for name in _QUOTABLE[1:])
            foreign, fx = quoted.foreign_rate[row, k].item(), quoted.fx_covariance[row, k].item()
            foreign = None if np.isnan(foreign) else foreign
            assets[k] = AssetQuotes(own.spot, vol or own.vol, dividend or own.dividend, drops, foreign, fx)
        return MarketQuotes(quoted.table[quoted.rate[row]] or rate, tuple(assets))

    def levels(self, row: int, asset: int) -> list[float]:
        """The spots of one asset at which a contract's payments change, whatever the others do."""
        own, weight = None if self.terms is None else self.terms[row], self.weight[row, asset]
        if own and self.product == PRODUCT:
            levels = [share * own.initial[asset] for share in own.script.levels(asset)]
        elif own and self.product == NOTE:
            levels = [share * own.initial[asset] for share in {own.knock_in, *own.coupon_level, *own.call_level}]
        else:
            alone = self.payoff.underlying != SUM or self.assets == 1
            levels = [self.strike[row] / weight] if alone and weight else []
            levels += [own.barrier.lower[asset], own.barrier.upper[asset]] if own and own.barrier else []
        return sorted(level for level in levels if 0 < level < np.inf)

    def describe(self) -> str:
        """The first contract in words, without its market."""
        own, years = None if self.terms is None else self.terms[0], self.maturity[0]
        if own and self.product == PRODUCT:
            return f"Product with {len(own.rules)} rules, maturity {years:g}"
        if own and self.product == NOTE:
            return f"Worst-of note with {len(own.times)} dates, knock-in {100 * own.knock_in:g}%, maturity {years:g}"
        payoff = self.payoff.underlying.name
        if self.payoff.underlying == SUM:
            weights = self.weight[0].tolist()
            payoff = "spread" if weights == [1, -1] else f"basket ({', '.join(f'{w:g}' for w in weights)})"
        kind = "call" if self.sign[0] > 0 else "put"
        style = "American" if self.american else "Bermudan" if self.events else "European"
        if own and own.barrier:
            style += " knock-in" if own.barrier.knocks_in else " knock-out"
        style = "Digital" if self.product == DIGITAL else style
        return f"{style} {kind} on the {payoff}, strike {self.strike[0]:g}, maturity {years:g}"

    def allowed(self, tol: float) -> Array:
        """The error that the promise allows."""
        return tol * self.scale + STRIKE_SHARE * np.abs(self.strike)

    def take(self, index: Array | slice) -> "Batch":
        return self.mapped(lambda values: values[index])

    def mapped(self, function: Callable[[Array], Array]) -> "Batch":
        """With each array that has a row for each contract put through the function."""
        names = (*PER_CONTRACT, *(name for name in ("terms", "face", "past") if getattr(self, name) is not None))
        parts: dict[str, Any] = {name: function(getattr(self, name)) for name in names}
        return replace(self, shape=(), given={}, quoted=self.quoted and self.quoted.mapped(function), **parts)


def flatten(option: Contract, market: Market) -> tuple[Batch, tuple[int, ...]]:
    """The batch and the shape that its results take."""
    if not isinstance(option, Contract) or not isinstance(market, Market):
        got = f"{type(option).__name__} and {type(market).__name__}"
        raise InputError(f"option and market must be an Option and a Market, in that order, not {got}")
    rate, vol, dividend = as_numbers(market.rate), as_numbers(market.vol), as_numbers(market.dividend)
    per_asset = {"spot": market.spot, "vol": vol, "dividend": dividend}
    if isinstance(option, Autocallable | Product):
        payoff, exercise, single = PAYOFFS[Min], None, {"kind": np.array(-1.0), "strike": np.array(0.0)}
    else:
        payoff, exercise = _payoff(option.payoff), getattr(option, "exercise", None)
        single = {"kind": np.where(np.asarray(option.kind) == "call", 1.0, -1.0), "strike": option.strike}
        if isinstance(option.payoff, Basket):
            per_asset["weights"] = option.payoff.weights
    single |= {"maturity": option.maturity, "rate": rate}
    table: list[Any] = [None]
    quotes, described = _quotes(market, table), per_asset | _levels(option)
    if quotes:
        described |= {"discrete_dividends": quotes["discrete_dividends"], "quanto": quotes["foreign_rate"]}
    assets = _count_assets(described)
    if assets > 1 and market.correlation is None and market.correlation_matrix is None:
        raise _no_correlation(described, assets)
    source, correlation = _correlation(market, assets)
    product, further = _further_terms(option, assets)
    shapes = {name: array.shape for name, array in (single | further).items()}
    shapes |= {name: array.shape[:-1] for name, array in described.items()} | {source: correlation.shape[:-2]}
    shape = checks.common_shape(shapes)

    full = {name: _spread(array, shape) for name, array in single.items()}
    full |= {name: _spread(a, (*shape, assets)) for name, a in ({"weights": np.ones(assets)} | per_asset).items()}
    if not checks.plainly_within_range(vol, rate, dividend, option.maturity):
        for name, ok, remedy in checks.within_range(*(full[n] for n in ("vol", "rate", "dividend", "maturity"))):
            checks.require(ok, name, full[name], remedy)
    further = {name: np.broadcast_to(array, shape).reshape(-1) for name, array in further.items()}

    batch = Batch(
        payoff,
        exercise == "american" or isinstance(exercise, American),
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
        product=product,
        terms=further.get("terms"),
        face=further.get("cash", further.get("notional")),
        quoted=_quoted(table, quotes, shape, assets) if quotes else None,
    )
    return batch, shape


def with_correlations(one: Batch, **correlations: Any) -> Batch:
    """One contract at each of the correlations, which are given as to Market."""
    matrices = _correlation(Market(spot=0, vol=0, **correlations), one.assets)[1].reshape(-1, one.assets, one.assets)

    def repeated(values: Array) -> Array:
        return np.broadcast_to(values, (len(matrices), *values.shape[1:]))

    return replace(one.mapped(repeated), correlation=matrices)


def in_market(one: Batch, market: Market) -> Batch:
    """One contract, in another market of as many assets."""
    other = flatten(Option(Max(), "call", strike=0, maturity=0), market)[0]
    fields = {name: getattr(other, name) for name in ("rate", "spot", "vol", "dividend", "correlation", "quoted")}
    return replace(one, given={}, **fields)


def split_by(*keys: Array) -> list[Array]:
    """The indices that share each distinct tuple of keys, in the order of those tuples."""
    order = np.lexsort(keys[::-1])
    changes = np.any([np.diff(key[order]) != 0 for key in keys], axis=0)
    return np.split(order, np.flatnonzero(changes) + 1) if len(order) else []


def _payoff(described: object) -> Payoff:
    for kind, payoff in PAYOFFS.items():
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
            f"{checks.MAX_ASSETS} are supported. For a batch of one-asset options, give the shape (..., 1)"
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
    if not checks.plainly_definite(matrix):
        least = np.asarray(checks.smallest_eigenvalue(matrix))
        remedy = "the correlations must form a positive semi-definite matrix"
        if source == "correlation":
            remedy += "; each value of correlation is for every pair, and correlation_matrix takes different ones"
        checks.require(least >= -checks.EIGENVALUE_SLACK, f"{source}: the smallest eigenvalue", least, remedy)
    return source, matrix


def _quotes(market: Market, table: list[Any]) -> dict[str, Array]:
    """The arrays of a Quoted, before they are broadcast. Empty if the market is all numbers."""
    plain = market.rate.dtype == market.vol.dtype == market.dividend.dtype == np.float64
    if plain and market.discrete_dividends is None and market.quanto is None:
        return {}
    fields = {name: np.zeros(()) if (given := getattr(market, name)) is None else given for name in _QUOTABLE}
    return {name: as_codes(given, table) for name, given in fields.items()} | quanto_numbers(market.quanto or [None])


def _quoted(table: list[Any], quotes: dict[str, Array], shape: tuple[int, ...], assets: int) -> Quoted:
    each = {
        name: _spread(array, (*shape, assets)).reshape(-1, assets) for name, array in quotes.items() if name != "rate"
    }
    return Quoted(table, _spread(quotes["rate"], shape).reshape(-1), **each)


def _levels(option: Contract) -> dict[str, Array]:
    """The contract's fields, apart from weights, that have the assets on their last axis."""
    if isinstance(option, Product) and option.weight is not None:
        return {"initial": option.initial, "weight": option.weight}
    if isinstance(option, Autocallable | Product):
        return {"initial": option.initial}
    barrier = getattr(option, "barrier", None)
    return {"lower": barrier.lower, "upper": barrier.upper} if barrier else {}


def _further_terms(option: Contract, assets: int) -> tuple[str, dict[str, Array]]:
    if isinstance(option, Autocallable):
        return NOTE, {"terms": option.each(assets), "notional": option.notional}
    if isinstance(option, Product):
        each = option.each(assets)
        for terms_of_one in each.flat:
            _ = terms_of_one.script  # which checks them
        return PRODUCT, {"terms": each, "notional": option.notional}
    if isinstance(option, Digital):
        return DIGITAL, {"cash": option.cash}
    single = {"start": option.exercise.start} if isinstance(option.exercise, American) else {}
    if not (barrier := option.barrier):
        return OPTION, {"terms": terms.each_of(OptionTerms, single, {})} if single else {}
    listed = {name: (levels, assets) for name, levels in _levels(option).items()}
    shape, columns = terms.columns_of(single | {"rebate": barrier.rebate}, listed)
    barriers = terms.records_of(
        Barrier, columns, knocks_in=isinstance(barrier, KnockIn), times=terms.as_key(barrier.times)
    )
    return OPTION, {"terms": terms.in_shape(terms.records_of(OptionTerms, {**columns, "barrier": barriers}), shape)}
