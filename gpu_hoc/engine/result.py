"""What price() returns, and its fields as the columns of a table."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, combinations_with_replacement
from typing import Any

import numpy as np

from ..support.checks import Array
from ..support.extras import require

# Each with its number of axes of assets.
GREEKS = {"delta": 1, "gamma": 2, "vega": 1, "cega": 2, "theta": 0, "rho": 0}
Columns = dict[str, Array]
CHANCE_TOLERANCE = 1e-3
CHANCES = ("call_chance", "knock_in_chance", "expected_life", "chance_error")


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Result:
    """Prices in the shape of the batch, as NumPy float64. The Greeks are None unless asked for.

    `error` is the estimated absolute error, and `converged` says whether it meets the tolerance.
    A fixed grid has no estimate: there `error` is NaN and `converged` is False.
    """

    price: Array
    error: Array
    converged: Array
    backend: str
    solver: str
    route: Any = None  # the name of what priced each contract
    delta: Array | None = None  # (..., n)
    gamma: Array | None = None  # (..., n, n)
    vega: Array | None = None  # (..., n), per unit of volatility
    cega: Array | None = None  # (..., n, n), per unit of that pair's correlation; zero on the diagonal
    theta: Array | None = None  # dV/dt, per year
    rho: Array | None = None  # per unit of rate, with dividends held
    greek_errors: Mapping[str, Array] | None = None  # each Greek's estimated absolute error, in its shape
    # A note's, if asked for; all are risk-neutral.
    call_chance: Array | None = None  # (..., dates), by its level or by the issuer
    knock_in_chance: Array | None = None  # before the note ends
    expected_life: Array | None = None  # in years, to the date on which it ends
    chance_error: Array | None = None  # the largest estimated error of those chances

    def __repr__(self) -> str:
        greeks = ", with Greeks" * (self.delta is not None)
        return f"Result({summary(self.price, self.error, self.converged)}{greeks}, {self.backend}/{self.solver})"

    def to_frame(self, greek_errors: bool = False) -> Any:
        """A pandas frame with one row a contract, indexed by its place in the batch, with a book's columns."""
        pandas, shape = require("pandas", "pandas", "to_frame"), np.shape(self.price)
        assets = 1 if self.delta is None else self.delta.shape[-1]
        fields = {
            name: np.reshape(values, (np.size(self.price), *np.shape(values)[len(shape) :]))
            for name, values in fields_of(self).items()
        }
        names = ["converged" if name == "status" else name for name in result_columns(assets, True, greek_errors)]
        index = pandas.MultiIndex.from_product(list(map(range, shape))) if len(shape) > 1 else None
        return pandas.DataFrame(flat_columns(fields, names, assets) | chance_columns(fields), index=index)


def empty_columns(count: int, assets: int, greeks: bool) -> dict[str, Array]:
    """Room for the fields of a Result, one row a contract, with none of them converged."""
    columns = {"converged": np.zeros(count, dtype=bool), "price": np.empty(count), "error": np.empty(count)}
    for name, axes in GREEKS.items() if greeks else ():
        shape = (count,) + (assets,) * axes
        columns[name], columns[name + "_error"] = np.empty(shape), np.empty(shape)
    return columns


def empty_chances(count: int, dates: int) -> dict[str, Array]:
    return {name: np.full((count, dates) if name == "call_chance" else count, np.nan) for name in CHANCES}


def in_money(found: Columns, face: float | Array, allowed: Array) -> Columns:
    """From results for a notional, or a cash, of 1. Also says which have converged."""
    amounts = found.keys() & {"price", "error", *GREEKS, *(f"{greek}_error" for greek in GREEKS)}
    found = found | {name: (found[name].T * (abs(face) if name.endswith("error") else face)).T for name in amounts}
    return found | {"converged": (found["error"] <= allowed) & np.isfinite(found["price"])}


def put_rows(columns: Columns, places: Array | list[int], found: Columns) -> None:
    """What those contracts' results lack is NaN."""
    for name in columns.keys() - {"route"}:
        if name == "call_chance" and name in found:
            columns[name][places, : found[name].shape[1]] = found[name]
        else:
            columns[name][places] = found.get(name, np.nan)


def fields_of(result: Any) -> dict[str, Array]:
    """The arrays of a Result or a Surface, with the Greeks' errors as delta_error and so on."""
    fields = {name: getattr(result, name, None) for name in ("price", "error", "converged", *GREEKS, *CHANCES)}
    fields |= {f"{name}_error": values for name, values in (result.greek_errors or {}).items()}
    return {name: values for name, values in fields.items() if values is not None}


def gather_errors(fields: Mapping[str, Any]) -> dict[str, Any]:
    """The reverse of fields_of."""
    others = dict(fields)
    errors = {name: others.pop(name + "_error") for name in GREEKS if name in others}
    return others | {"greek_errors": errors or None}


def summary(price: Array, error: Array, converged: Array) -> str:
    """Some prices in one line."""
    if np.ndim(price) == 0:
        return f"price={price:.8g}, error={error:.1e}" + ", not converged" * (not converged)
    text = f"shape={price.shape}"
    if price.size:
        text += f", price={np.fmin.reduce(price, None):.6g} to {np.fmax.reduce(price, None):.6g}"
        text += f", error<={np.fmax.reduce(error, None):.1e}"
    return text + f", {np.count_nonzero(~converged):,} not converged" * (not converged.all())


def pair_name(i: int, j: int) -> str:
    """Of two assets, counted from 1: 12, or 3_12."""
    return f"{i}{j}" if j < 10 else f"{i}_{j}"


@functools.cache
def _greek_places(assets: int) -> dict[str, tuple[str, tuple[int, ...]]]:
    """For each column of a Greek, in order: its field, and its place there."""
    each = range(assets)
    places: dict[str, tuple[str, tuple[int, ...]]] = {f"delta{i + 1}": ("delta", (i,)) for i in each}
    places |= {f"gamma{pair_name(i + 1, j + 1)}": ("gamma", (i, j)) for i, j in combinations_with_replacement(each, 2)}
    places |= {f"vega{i + 1}": ("vega", (i,)) for i in each}
    places |= {f"cega{pair_name(i + 1, j + 1)}": ("cega", (i, j)) for i, j in combinations(each, 2)}
    return places | {"theta": ("theta", ()), "rho": ("rho", ())}


def result_columns(assets: int, greeks: bool, greek_errors: bool = False) -> list[str]:
    names = list(_greek_places(assets)) * greeks
    return ["price", "error", "status", *names, *[f"{name}_error" for name in names] * greek_errors]


def chance_names(dates: int) -> list[str]:
    return [*(f"call_chance{n}" for n in range(1, dates + 1)), *CHANCES[1:]]


def chance_columns(fields: Mapping[str, Array]) -> dict[str, Array]:
    """With a column for each date; empty if the fields have no chances."""
    if "call_chance" not in fields:
        return {}
    by_date = fields["call_chance"].T
    return dict(zip(chance_names(len(by_date)), [*by_date, *(fields[name] for name in CHANCES[1:])], strict=True))


def flat_columns(fields: Mapping[str, Array], names: Sequence[str], assets: int) -> dict[str, Array]:
    """The named columns, such as gamma12, that a Result's fields hold for this many assets."""
    columns, places = {}, _greek_places(assets) | {name: (name, ()) for name in ("price", "error", "converged")}
    for name in names:
        stem = name.removesuffix("_error")
        field, index = places.get(stem, ("", ()))
        if field and (field := field + name[len(stem) :]) in fields:
            columns[name] = np.moveaxis(fields[field], 0, -1)[index]
    return columns
