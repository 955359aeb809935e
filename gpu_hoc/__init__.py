"""Options, notes and products on several assets under Black-Scholes, by compact finite differences or simulation."""

import importlib
from typing import TYPE_CHECKING, Any

from .engine.result import Result
from .markets.curves import Curve
from .markets.dividends import Dividends
from .markets.quanto import Quanto
from .markets.smile import Smile
from .products.autocallable import Autocallable
from .products.contracts import American, Basket, Bermudan, Digital, KnockIn, KnockOut, Market, Max, Min, Option, Spread
from .products.product import ByDate, Product
from .products.rules import Rule
from .support.errors import BackendError, ConvergenceError, GreeksWarning, InputError, InputWarning

if TYPE_CHECKING:
    from .api.implied import Implied, implied_correlation, implied_vol, par_coupon, solve
    from .api.pricing import price
    from .api.study import Study, convergence
    from .api.surfaces import Surface, surface
    from .books.pricing import price_book, read_market
    from .desk.frames import explain, risk, stress

__version__ = "0.3.0"
__all__ = [
    "American", "Autocallable", "BackendError", "Basket", "Bermudan", "ByDate", "ConvergenceError", "Curve", "Digital",
    "Dividends", "GreeksWarning", "Implied", "InputError", "InputWarning", "KnockIn", "KnockOut", "Market", "Max",
    "Min", "Option", "Product", "Quanto", "Result", "Rule", "Smile", "Spread", "Study", "Surface", "convergence",
    "explain", "implied_correlation", "implied_vol", "par_coupon", "price", "price_book", "read_market", "risk",
    "solve", "stress", "surface",
]  # fmt: skip

# Loaded on first use, so that a program pays only for what it calls.
_LAZY = {
    "price": "api.pricing",
    **dict.fromkeys(("explain", "risk", "stress"), "desk.frames"),
    **dict.fromkeys(("price_book", "read_market"), "books.pricing"),
    **dict.fromkeys(("Implied", "implied_correlation", "implied_vol", "par_coupon", "solve"), "api.implied"),
    **dict.fromkeys(("Surface", "surface"), "api.surfaces"),
    **dict.fromkeys(("Study", "convergence"), "api.study"),
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f".{_LAZY[name]}", __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
