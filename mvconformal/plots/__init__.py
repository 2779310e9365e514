"""Figures from arrays and frames. matplotlib is imported only when one is drawn."""

from __future__ import annotations

import importlib
from typing import Any

from ..exceptions import NotAvailableError


def load(name: str) -> Any:
    """The module of this package that draws one kind of figure."""
    try:
        importlib.import_module("matplotlib")
    except ImportError:
        raise NotAvailableError(
            'Plots need matplotlib. Install it, or the package with its extra: ".[plot]".'
        ) from None
    return importlib.import_module(f"{__name__}.{name}")
