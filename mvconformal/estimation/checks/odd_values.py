"""Numbers in a frame that are not observations: codes for missing, and totals."""

from __future__ import annotations

import pandas as pd

from ...core.arrays import Array
from ...formula import Header
from ...frames.reader import Schema
from .missing_codes import warn_of_missing_codes
from .totals import warn_of_totals

_CATEGORIES = ("C(", "factor(", "as.factor(")


def warn_of_odd_values(schema: Schema, frame: pd.DataFrame, used: Array) -> None:
    """Look at the numeric source columns of both sides. Nothing is dropped or changed."""
    header = Header(frame)
    sources = (name for names in schema.outputs.sources for name in names)
    # A level such as 99 in C(x) gets an effect of its own, and does no harm.
    factors = (factor for terms in schema.terms.values() for factor in terms.factors)
    numbers = (n for f in factors if not f.text.startswith(_CATEGORIES) for n in f.columns)
    names = [n for n in dict.fromkeys([*sources, *numbers]) if header.series(n).dtype.kind in "iuf"]
    columns = {name: column.numbers for name, column in header.read(names).items()}
    warn_of_missing_codes(columns, used)
    warn_of_totals(columns, used, frame.index)
