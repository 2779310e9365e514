"""A right side, before anything is learned from data."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...exceptions import DataError, FormulaError
from ..expressions.expression import Expression
from ..expressions.resolver import Resolver
from ..expressions.rowwise import check_finite_before_learning
from ..expressions.scope import Scope
from ..limits import check_width
from ..parsing.algebra import expand, right_side
from ..parsing.tokens import Token, Tokens, deparse, quote, split, tokenize
from ..reading.frames import Header, complete_rows


@dataclass(frozen=True, eq=False)
class Terms:
    """The terms of a right side. Two are equal if their `text` is.

    Attributes
    ----------
    factors : tuple of Expression
        The distinct values that the terms multiply.
    products : tuple of tuple of int
        Each term, as positions in `factors`.
    intercept : bool
    scope : Scope
    logical_as_number : bool
        Whether a boolean column is 0 and 1 under its own name, rather than a category.

    Examples
    --------
    >>> frame = pd.DataFrame({"id": [1, 2], "a": [0.5, 2.0], "b": [3.0, 1.0]})
    >>> Terms.parse("~ (. - id)^2", frame, {}).text
    'a + b + a:b'
    """

    factors: tuple[Expression, ...]
    products: tuple[tuple[int, ...], ...]
    intercept: bool
    scope: Scope
    logical_as_number: bool = False

    @classmethod
    def parse(
        cls,
        text: str,
        frame: pd.DataFrame,
        namespace: Mapping[str, object] | None,
        omit: Iterable[Any] = (),
    ) -> Terms:
        """Read a one-sided formula, with or without its tilde. `.` leaves out `omit`."""
        sides = split(tokenize(text), {"~"})[0]
        if len(sides) > 2 or (len(sides) == 2 and sides[0]):
            raise FormulaError(f"{text!r} must have no left side. Write it as '~ x + z'.")
        return cls.from_tokens(sides[-1], frame, namespace, omit)

    @classmethod
    def from_tokens(
        cls,
        tokens: Tokens,
        frame: pd.DataFrame,
        namespace: Mapping[str, object] | None,
        omit: Iterable[Any],
    ) -> Terms:
        resolver = Resolver(frame, namespace)
        omitted = {omit} if isinstance(omit, str) else set(map(str, omit))

        def dot() -> list[Tokens]:
            names = [name for name in resolver.header.positions if name not in omitted]
            return [[Token("name" if quote(n) == n else "quoted", quote(n))] for n in names]

        expansion = expand(tokens, dot)
        check_width(len(expansion.terms), f"the right side {deparse(tokens)[:60]!r}")
        # Subtracted factors are read too, so that a misspelt `- id` does not leave `id` in.
        written = [resolver.expression(factor) for factor in expansion.factors]
        used = dict.fromkeys(position for term in expansion.terms for position in term)
        renumbered = {old: new for new, old in enumerate(used)}
        factors = tuple(written[position] for position in used)
        products = tuple(tuple(renumbered[p] for p in term) for term in expansion.terms)
        terms = cls(factors, products, expansion.intercept, resolver.scope(factors))
        resolver.header.require(terms.variables)
        return terms

    @classmethod
    def of_columns(cls, names: Iterable[Any]) -> Terms:
        """These columns as they are, in order, with no intercept."""
        factors = tuple(Expression.of_column(str(name)) for name in names)
        if repeated := [n for n, count in Counter(f.name for f in factors).items() if count > 1]:
            raise DataError(f"The predictors have duplicate names: {repeated}. Rename them.")
        products = tuple((position,) for position in range(len(factors)))
        return cls(factors, products, False, Scope(), logical_as_number=True)

    @property
    def text(self) -> str:
        """The right side with `.` and the operators expanded, without a tilde."""
        terms = [[self.factors[position].text for position in term] for term in self.products]
        return right_side(terms, self.intercept)

    @property
    def names(self) -> tuple[str, ...]:
        """The terms' names, without the intercept. Backticks stay only to tell two apart."""
        terms = [[self.factors[position] for position in term] for term in self.products]
        names = [":".join(factor.name for factor in term) for term in terms]
        counts = Counter([*names, "Intercept"] if self.intercept else names)
        for position, term in enumerate(terms):
            if counts[names[position]] > 1:
                names[position] = ":".join(
                    "`Intercept`" if factor.text == "Intercept" else factor.text for factor in term
                )
        return tuple(names)

    @property
    def variables(self) -> tuple[str, ...]:
        """The source columns that the terms read."""
        return tuple(dict.fromkeys(name for factor in self.factors for name in factor.columns))

    def check_finite(self, frame: pd.DataFrame, rows: np.ndarray) -> None:
        """Refuse a term that is infinite or undefined in some of the `rows` (n,) of `frame`.

        Called before the rows are split, it counts them all.
        """
        header = Header(frame)
        for factor in self.factors:
            source = header.read(factor.columns)
            if factor.column is None or not source[factor.column].finite:
                columns, _ = complete_rows({n: c.take(rows) for n, c in source.items()}, source)
                check_finite_before_learning(factor, columns, self.scope)

    def __eq__(self, other: object) -> bool:
        return self.text == other.text if isinstance(other, Terms) else NotImplemented

    def __hash__(self) -> int:
        return hash(self.text)
