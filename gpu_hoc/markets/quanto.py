"""An asset that is quoted in another currency than the payout's."""

from dataclasses import dataclass

from numpy.typing import ArrayLike

from ..support import checks
from ..support.checks import Array


@dataclass(frozen=True, eq=False, init=False)
class Quanto:
    """The asset drifts at foreign_rate − dividend − fx_correlation × fx_vol × vol.

    The exchange rate is in the payout's currency for one unit of the asset's.
    """

    foreign_rate: Array
    fx_vol: Array
    fx_correlation: Array

    def __init__(self, foreign_rate: ArrayLike, fx_vol: ArrayLike, fx_correlation: ArrayLike) -> None:
        given = {"foreign_rate": foreign_rate, "fx_vol": fx_vol, "fx_correlation": fx_correlation}
        for name, value in given.items():
            object.__setattr__(self, name, checks.numbers(name, value))
