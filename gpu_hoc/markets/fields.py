"""A market's fields where they hold curves, smiles, dividends or quantos among their numbers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..support import checks
from ..support.checks import Array
from ..support.errors import InputError
from .curves import Curve
from .dividends import Dividends
from .quanto import Quanto
from .quotes import Quotes
from .smile import Smile

_TAKES: dict[str, tuple[type, ...]] = {
    "rate": (Curve,),
    "dividend": (Curve,),
    "vol": (Curve, Smile),
    "discrete_dividends": (Dividends,),
}


@dataclass(frozen=True)
class Quoted:
    """What a batch's markets hold besides numbers. A code is a place in `table`, and 0 says that there is nothing."""

    table: Sequence[Any]
    rate: Array  # (count,)
    vol: Array  # (count, assets), like the rest
    dividend: Array
    discrete_dividends: Array
    foreign_rate: Array  # NaN for an asset that is no quanto
    fx_covariance: Array  # fx_correlation × fx_vol

    def take(self, index: Array | slice) -> "Quoted":
        return self.mapped(lambda values: values[index])

    def mapped(self, function: Callable[[Array], Array]) -> "Quoted":
        return Quoted(self.table, *map(function, list(vars(self).values())[1:]))

    def of_first(self, assets: int) -> "Quoted":
        return replace(self, **{name: a[:, :assets] for name, a in vars(self).items() if name not in ("table", "rate")})

    def where(self, codes: Array, kind: type) -> Array:
        return np.array([isinstance(each, kind) for each in self.table])[codes]

    @property
    def is_empty(self) -> bool:
        codes = (self.rate, self.vol, self.dividend, self.discrete_dividends)
        return bool(np.isnan(self.foreign_rate).all()) and not any(each.any() for each in codes)

    def until(self, maturity: Array, numbers: dict[str, Array]) -> tuple["Quoted", dict[str, Any]]:
        """Without what is constant up to each maturity. That goes into `numbers`: the rate, vol and dividend."""
        ends, values = np.array([(np.inf, np.nan), *(each.constant_until for each in self.table[1:])]).T
        # A smile is fitted with the carry to its last expiry.
        smiles = self.where(self.vol, Smile) & (ends[self.vol] < np.inf)
        life, codes, numbers = np.where(smiles.any(axis=1), np.inf, maturity), dict[str, Any](), dict(numbers)
        for name in _TAKES:
            own = getattr(self, name)
            constant = (own > 0) & (life <= ends[own].T).T
            codes[name] = np.where(constant, 0, own)
            if name in numbers:
                numbers[name] = np.where(constant, values[own], numbers[name])
        return replace(self, **codes), numbers

    @property
    def first_cash(self) -> Array:
        """The time of each market's first cash dividend."""
        times = np.array([each.first_cash if isinstance(each, Dividends) else np.inf for each in self.table])
        return times[self.discrete_dividends].min(axis=1)


def read_field(field: str, value: Any) -> Array:
    """Checked numbers; or, if the value holds quotes, an array of objects with one number or one of those in each."""
    if field != "discrete_dividends" and not _holds_quotes(value):
        return checks.numbers(field, value)
    members = _members(field, value)
    if isinstance(value, Quotes) and value.shape and field != "rate":
        members = members[..., None]
    for member in members.flat:
        if field == "vol" and isinstance(member, Curve):
            member.check_as_vol()
    members.flags.writeable = False
    return members


def read_quanto(value: Any) -> tuple[Quanto | None, ...]:
    each = tuple(value) if isinstance(value, list | tuple) else (value,)
    if not each or not all(one is None or isinstance(one, Quanto) for one in each):
        raise InputError(f"quanto is {value!r}: it must be a list with a Quanto, or None, for each asset")
    return each


def quanto_numbers(each: Sequence[Quanto | None]) -> dict[str, Array]:
    """The foreign rates and the covariances with the exchange rates, with the assets on the last axis."""
    try:
        rates = [np.nan if one is None else one.foreign_rate for one in each]
        covariances = [0.0 if one is None else one.fx_correlation * one.fx_vol for one in each]
        both = np.stack(np.broadcast_arrays(*rates, *covariances), axis=-1)
    except ValueError as error:
        raise InputError(f"the fields of quanto do not broadcast: {error}") from None
    return {"foreign_rate": both[..., : len(each)], "fx_covariance": both[..., len(each) :]}


def as_numbers(field: Array) -> Array:
    """With a typical quote standing in for each curve or smile, for checks of size."""
    if field.dtype != object:
        return field
    return np.array([getattr(each, "typical", each) for each in field.flat], dtype=np.float64).reshape(field.shape)


def as_codes(field: Array, table: list[Any]) -> Array:
    """Adds the field's quotes to the table."""
    codes, known = np.zeros(field.shape, dtype=int), dict[int, int]()
    for place, member in enumerate(field.flat if field.dtype == object else ()):
        if isinstance(member, Quotes):
            codes.flat[place] = known.setdefault(id(member), len(table))
            if known[id(member)] == len(table):
                table.append(member)
    return codes


def _holds_quotes(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.dtype == object and any(isinstance(each, Quotes) for each in value.flat)
    if not isinstance(value, list | tuple):
        return isinstance(value, Quotes)
    return not set(map(type, value)) <= {float, int} and any(map(_holds_quotes, value))


def _members(field: str, value: Any) -> Array:
    """A list of quotes has one for each asset, so their own batches go before it. A list of lists is a batch."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
    if isinstance(value, _TAKES[field]):
        return value.each()  # type: ignore[attr-defined]
    if isinstance(value, list | tuple) and len(value):
        nested = all(isinstance(each, list | tuple) for each in value)
        parts = [_members(field, each) for each in value]
        try:
            return np.stack(parts) if nested else np.stack(np.broadcast_arrays(*parts), axis=-1)
        except ValueError:
            raise InputError(f"{field} is ragged: its entries have shapes {[part.shape for part in parts]}") from None
    if field == "discrete_dividends" and value is None:
        return np.array(None)
    if field == "discrete_dividends" or isinstance(value, Quotes):
        others = "None" if field == "discrete_dividends" else "a number"
        kinds = ", ".join(kind.__name__ for kind in _TAKES[field])
        raise InputError(f"{field} holds a {type(value).__name__}: each entry must be a {kinds} or {others}")
    return checks.numbers(field, value).astype(object)
