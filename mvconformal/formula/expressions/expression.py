"""A value computed from columns, held as Python code in text, and its evaluation.

The code reads data through four functions. `_values(name)`, `_series(name)` and `_factor(name)`
give a column as an array, a pandas Series and `Categories`; `_caller(name)` gives a value in the
`Scope`. A column's name is only ever a string literal, so it is never run. `stored.py` lists
the other names that code can call.
"""

from __future__ import annotations

import ast
import functools
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from ...exceptions import DataError, FormulaError, MvconformalError, TooLargeError
from ..parsing.tokens import quote
from ..reading.categories import Categories
from ..reading.columns import Column, read_column
from ..reading.frames import count_rows
from ..reading.text import not_numbers
from .factors import UnknownLevelError
from .functions import NotFiniteError, NotNumbersError
from .scope import Scope
from .stored import FUNCTIONS, columns_read

_GLOBALS = {**FUNCTIONS, "np": np}


@functools.lru_cache(maxsize=1024)
def _compiled(code: str) -> CodeType:
    return compile(code, "<formula>", "eval")


def count_not_finite(value: np.ndarray | Categories) -> int:
    """The number of rows that hold NaN or inf."""
    if isinstance(value, Categories):
        finite = [level not in (math.inf, -math.inf) for level in value.levels]
        good = np.array([*finite, False])[value.codes]
    else:
        good = np.isfinite(value)
    return 0 if good.all() else int((~good.reshape(len(good), -1).all(axis=1)).sum())


@dataclass(frozen=True)
class Expression:
    """`text` is as written, `name` as shown, and `columns` are the columns that `code` reads."""

    text: str
    name: str
    code: str
    columns: tuple[str, ...]

    @classmethod
    def of_column(cls, name: str) -> Expression:
        return cls(quote(name), name, f"_values({name!r})", (name,))

    @property
    def column(self) -> str | None:
        """The column, if the expression is nothing more than one."""
        first = self.columns[0]
        return first if self.code == f"_values({first!r})" else None

    @property
    def tree(self) -> ast.expr:
        return ast.parse(self.code, mode="eval").body

    def part(self, node: ast.expr) -> Expression:
        """A part of `tree` under the same name, with only the columns that it reads."""
        return replace(self, code=ast.unparse(node), columns=columns_read(node))

    def run(self, columns: Mapping[str, Column], scope: Scope) -> Any:
        """Whatever the code gives, with any failure explained."""
        readers = {
            "_values": lambda name: columns[name].values(),
            "_series": lambda name: columns[name].series(),
            "_factor": lambda name: columns[name].categories(),
            "_caller": scope.lookup,
        }
        try:
            with np.errstate(all="ignore"):
                return eval(_compiled(self.code), _GLOBALS, readers)
        except TooLargeError as error:
            raise TooLargeError(f"In {self.name!r}: {error}") from None
        except NotFiniteError as error:
            raise self.not_finite(int(error.args[0].sum())) from error
        except (MvconformalError, MemoryError):
            raise
        except Exception as error:
            raise self._explained(error, columns, scope) from error

    def evaluate(self, columns: Mapping[str, Column], scope: Scope) -> np.ndarray | Categories:
        """One value a row: `Categories`, or a bool or float64 array (n,) or (n, width)."""
        rows = len(columns[self.columns[0]].numbers)
        value = self.run(columns, scope)
        try:
            value = self._normalized(value, rows)
        except (TypeError, ValueError) as error:
            raise self._explained(error, columns, scope) from error
        shape = value.codes.shape if isinstance(value, Categories) else value.shape
        if shape[:1] != (rows,) or len(shape) > 2 or 0 in shape[1:]:
            raise FormulaError(
                f"{self.name!r} must give one value a row, but gives shape {shape} for "
                f"{count_rows(rows)}. Use functions that work row by row (pmax, not max), or "
                "compute it as a column of the frame first."
            )
        return value

    def evaluate_where_defined(
        self, columns: Mapping[str, Column], scope: Scope
    ) -> tuple[np.ndarray | Categories, np.ndarray]:
        """The value on the rows that get to the end of the code, and which rows (n,) those are.

        A comparison or a spline stops at an undefined argument, where arithmetic passes it on.
        """
        used = {name: columns[name] for name in self.columns}
        kept = np.ones(len(used[self.columns[0]].numbers), dtype=bool)
        while kept.any():
            try:
                return self.evaluate(used, scope), kept
            except DataError as error:
                cause = error.__cause__
                if not isinstance(cause, NotFiniteError) or cause.args[0].shape != (kept.sum(),):
                    raise
                used = {name: column.take(~cause.args[0]) for name, column in used.items()}
                kept[kept] = ~cause.args[0]
        return np.empty(0), kept

    def _normalized(self, value: Any, rows: int) -> np.ndarray | Categories:
        if value is None:
            raise ValueError("it returns nothing")
        if isinstance(value, Categories):
            return value
        if not isinstance(value, pd.Series | pd.api.extensions.ExtensionArray):
            value = np.asarray(value)
            if rows == 1 and value.ndim == 0:
                value = value[None]
            if value.ndim == 2 and value.shape[1] == 1:
                value = value[:, 0]
            if value.dtype == bool and value.ndim == 1:
                return value
            if value.ndim != 1 or value.dtype.kind in "iuf":
                return value.astype(np.float64, copy=False) if value.ndim else value
        column = read_column(self.name, pd.Series(value))
        return column.categories() if column.declared or column.kind == "text" else column.values()

    def check_finite(self, value: np.ndarray | Categories) -> None:
        """Refuse NaN and inf in this expression's value on complete rows."""
        if rows := count_not_finite(value):
            raise self.not_finite(rows)

    def not_finite(self, rows: int) -> DataError:
        cause = "" if self.column else " (from inf, log(0), log(-1) or a division by zero, say)"
        other = ""
        if re.search(r"\b(log1p|sqrt)\(", self.code):
            other = " A function that takes negative values is asinh."
        elif re.search(r"\blog(2|10)?\(", self.code):
            other = " In place of a log, log1p takes zeros, and asinh negative values too."
        return DataError(
            f"{self.name!r} is infinite or undefined in {count_rows(rows)}{cause}. Correct those "
            f"rows, or set them to NaN in the frame.{other}"
        )

    def _explained(
        self, error: Exception, columns: Mapping[str, Column], scope: Scope
    ) -> MvconformalError:
        if isinstance(error, UnknownLevelError):
            return DataError(
                f"In {self.name!r}, {error}. Use one of those, or fit again on data in which "
                f"{' and '.join(map(repr, self.columns))} has that level."
            )
        text = [columns[name] for name in self.columns if columns[name].kind == "text"]
        if isinstance(error, NotNumbersError) and len(text) == len(self.columns) == 1:
            coded = re.search(r"_compare\(|as_(numeric|integer)\(", self.code)
            other = ", or an ordered category (pd.Categorical)" if coded else ""
            return not_numbers(text[0], f"{self.name!r} needs numbers{other}")
        message = f"Cannot evaluate {self.name!r}: {str(error).rstrip('.')}."
        message = message.replace("_learn_", "").replace("with_contrast", "C")
        message = message.replace("calendar_day", "as.Date").replace("contr_", "contr.")
        if text:
            message += f" Columns that hold text: {[column.name for column in text]}."
        own = [name for name, value in scope.values.items() if callable(value)]
        if used := [name for name in own if f"_caller({name!r})" in self.code]:
            message += (
                f" It calls your own {', '.join(used)}, which must take whole columns and return "
                "one value a row (np.vectorize makes a function do so)."
            )
        return FormulaError(message)
