"""Options on one to three assets under Black-Scholes, by fourth-order compact finite differences."""

import importlib
from typing import TYPE_CHECKING, Any

from .autocallable import Autocallable
from .contracts import American, Basket, Bermudan, Digital, KnockIn, KnockOut, Market, Max, Min, Option, Spread
from .errors import BackendError, ConvergenceError, GreeksWarning, InputError, InputWarning
from .markets.curves import Curve
from .markets.dividends import Dividends
from .markets.quanto import Quanto
from .markets.smile import Smile
from .result import Result

if TYPE_CHECKING:
    from .books.pricing import price_book, read_market
    from .implied import Implied, implied_correlation, implied_vol, par_coupon
    from .pricing import price
    from .study import Study, convergence
    from .surfaces import Surface, surface

__version__ = "0.2.0"
__all__ = [
    "American", "Autocallable", "BackendError", "Basket", "Bermudan", "ConvergenceError", "Curve", "Digital",
    "Dividends", "GreeksWarning", "Implied", "InputError", "InputWarning", "KnockIn", "KnockOut", "Market", "Max",
    "Min", "Option", "Quanto", "Result", "Smile", "Spread", "Study", "Surface", "convergence", "implied_correlation",
    "implied_vol", "par_coupon", "price", "price_book", "read_market", "surface",
]  # fmt: skip

# Loaded on first use, so that a program pays only for what it calls.
_LAZY = {
    "price": "pricing",
    **dict.fromkeys(("price_book", "read_market"), "books.pricing"),
    **dict.fromkeys(("Implied", "implied_correlation", "implied_vol", "par_coupon"), "implied"),
    **dict.fromkeys(("Surface", "surface"), "surfaces"),
    **dict.fromkeys(("Study", "convergence"), "study"),
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f".{_LAZY[name]}", __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
