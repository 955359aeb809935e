"""Options on one to three assets under Black-Scholes, by fourth-order compact finite differences."""

import importlib
from typing import TYPE_CHECKING, Any

from .contracts import Basket, Bermudan, Market, Max, Min, Option, Spread
from .errors import BackendError, ConvergenceError, GreeksWarning, InputError, InputWarning
from .result import Result

if TYPE_CHECKING:
    from .books.pricing import price_book
    from .pricing import price
    from .study import Study, convergence
    from .surfaces import Surface, surface

__version__ = "0.2.0"
__all__ = [
    "BackendError", "Basket", "Bermudan", "ConvergenceError", "GreeksWarning", "InputError", "InputWarning",
    "Market", "Max", "Min", "Option", "Result", "Spread", "Study", "Surface", "convergence", "price", "price_book",
    "surface",
]  # fmt: skip

# Loaded on first use, so that a program pays only for what it calls.
_LAZY = {
    "price": "pricing",
    "price_book": "books.pricing",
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
