"""Imports an optional dependency when it is first used."""

import importlib
from typing import Any

from .errors import InputError


def require(module: str, extra: str, purpose: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise InputError(
            f"{purpose} needs {package}, which failed to load ({error}): run pip install {package}, "
            f'or pip install ".[{extra}]" in a clone of gpu-hoc'
        ) from None
