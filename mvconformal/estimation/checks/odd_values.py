"""Numbers in a frame that are not what they seem: codes for missing, totals, a false constant."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ...core.rows import Rows
from ...covariance import Constant
from ...exceptions import DataWarning, warn
from ...formula import Header
from ...frames.reader import Schema, Screen
from ..procedure import Procedure
from .fingerprints import Fingerprints
from .missing_codes import warn_of_missing_codes
from .precision import spaced
from .totals import warn_of_totals

_CATEGORIES = ("C(", "factor(", "as.factor(")
#: In a frame of more rows, a category with a handful of levels is no panel's unit or date.
_LARGE, _HANDFUL = 20_000, 5


def warn_of_odd_values(schema: Schema, frame: pd.DataFrame, screen: Screen) -> None:
    """Look at the numeric source columns of both sides. Nothing is dropped or changed."""
    header, (numbers, categories) = Header(frame), _sources(schema, frame)
    columns = {name: column.numbers for name, column in header.read(numbers).items()}
    labels = [codes for codes in (screen.time, screen.groups) if codes is not None]
    labels += [column.categories().codes for column in header.read(categories).values()]
    warn_of_missing_codes(columns, screen.usable)
    warn_of_totals(columns, screen.usable, frame.index, labels)


def warn_of_codes_in_parts(
    schema: Schema, like: pd.DataFrame, parts: Sequence[Fingerprints]
) -> None:
    """For a Dask frame, of which only fingerprints are gathered. Its columns are `like` these."""
    prints = Fingerprints.concatenate(parts)
    names = [name for name in _sources(schema, like)[0] if name in prints.columns]
    warn_of_missing_codes({n: prints.columns[n] for n in names}, np.ones(len(prints), bool))


def warn_of_false_constant(rows: Rows, procedure: Procedure) -> None:
    """In a model without an intercept, a column of that name passes for one."""
    names = rows.columns.get("mean", ())
    harmless = procedure.mean.linear and isinstance(procedure.covariance, Constant)
    if harmless or "Intercept" not in names:
        return
    if np.ptp(rows.designs["mean"][:, names.index("Intercept")]) > 0:
        warn(
            "The column 'Intercept' is not constant, but its name makes it stand for the constant: "
            "flexible means and the default covariance do not use it as a predictor. Rename it.",
            DataWarning,
        )


def _sources(schema: Schema, frame: pd.DataFrame) -> tuple[list[str], list[str]]:
    """The columns that are used as numbers, and the categories that may label a panel."""
    factors = [factor for terms in schema.terms.values() for factor in terms.factors]
    # A level such as 99 in C(x) gets an effect of its own, and does no harm.
    plain = [name for names in schema.outputs.sources for name in names]
    numeric = (f for f in factors if not (f.text.startswith(_CATEGORIES) or f.code[:2] == "C("))
    plain += [name for factor in numeric for name in factor.columns]
    header = Header(frame.iloc[spaced(len(frame))])
    sample = header.read([*plain, *(name for factor in factors for name in factor.columns)])
    numbers = [n for n, c in sample.items() if n in plain and c.kind == "number" and not c.declared]
    others = (n for n, c in sample.items() if n not in numbers and c.kind != "boolean")
    small = len(frame) <= _LARGE
    return numbers, [n for n in others if small or len(sample[n].categories().levels) > _HANDFUL]
