"""Two-sided formulas: reading one, and changing one as R's `update` does."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from ..exceptions import DataWarning, FormulaError, warn
from .designs.terms import Terms
from .outputs import Outputs
from .parsing.algebra import expand, right_side
from .parsing.tokens import Token, Tokens, canonical_key, deparse, split, tokenize
from .reading.frames import as_frame


def parse_formula(
    formula: str,
    frame: pd.DataFrame,
    namespace: Mapping[str, object] | None,
    reserved: Iterable[Any] = (),
) -> tuple[Outputs, Terms]:
    """Read `outputs ~ terms`. `.` omits the outputs' source columns, and `reserved`.

    Examples
    --------
    >>> frame = pd.DataFrame({"a": [1], "b": [2], "x": [3], "w": [4]})
    >>> outputs, terms = parse_formula("a + b ~ .", frame, {}, reserved=["w"])
    >>> outputs.text, terms.text
    ('cbind(a, b)', 'x')
    """
    sides = split(tokenize(formula), {"~"})[0]
    if len(sides) != 2 or not sides[0]:
        raise FormulaError(
            f"The formula {formula!r} needs outputs, one ~ and terms, as in 'cbind(a, b) ~ x + z'."
        )
    frame = as_frame(frame)
    outputs = Outputs.from_tokens(sides[0], frame, namespace)
    omit = [name for sources in outputs.sources for name in sources]
    omit += [reserved] if isinstance(reserved, str) else reserved
    terms = Terms.from_tokens(sides[1], frame, namespace, omit)
    outputs.check_predictors(terms.variables)
    return outputs, terms


def update_formula(old_outputs: Outputs, old_terms: Terms, new_text: str) -> str:
    """A new formula, in which `.` stands for the same side of the old one.

    Examples
    --------
    >>> frame = pd.DataFrame({"a": [1], "b": [2], "x": [3], "z": [4]})
    >>> update_formula(*parse_formula("cbind(a, b) ~ x + z", frame, {}), ". ~ . - z + log(x)")
    'cbind(a, b) ~ x + log(x)'
    """
    sides = split(tokenize(new_text), {"~"})[0]
    if len(sides) > 2:
        raise FormulaError(f"{new_text!r} has more than one ~. Write it as '. ~ . + x'.")
    left = sides[0] if len(sides) == 2 else []
    return f"{_new_left(old_outputs, left)} ~ {_new_right(old_terms, sides[-1])}"


def _substituted(tokens: Tokens, dot: Token) -> list[Token]:
    return [
        replace(dot, spaced=token.spaced)
        if token.kind == "dot"
        else replace(token, inner=tuple(_substituted(token.inner, dot)))
        for token in tokens
    ]


def _has_dot(tokens: Tokens) -> bool:
    return any(token.kind == "dot" or _has_dot(token.inner) for token in tokens)


def _new_left(old: Outputs, tokens: Tokens) -> str:
    if deparse(tokens) in ("", "."):
        return old.text
    if not _has_dot(tokens):
        return deparse(tokens)
    is_cbind = [token.text for token in tokens] == ["cbind", "("]
    parts = split(tokens[1].inner, {","})[0] if is_cbind else split(tokens, {"+"})[0]
    arguments: list[str] = []
    for part in parts:
        if deparse(part) == ".":
            arguments += old.arguments
        elif not _has_dot(part):
            arguments.append(deparse(part))
        else:  # `log(.)` applies to each output
            for text in old.expressions:
                simple = len(tokenize(text)) == 1
                dot = Token("name", text if simple else f"({text})")
                arguments.append(deparse(_substituted(part, dot)))
    return f"cbind({', '.join(arguments)})"


def _new_right(old: Terms, tokens: Tokens) -> str:
    if old.text != "1":  # else `.` stands for no terms: an intercept cannot be crossed in `. * x`
        tokens = _substituted(tokens, Token("(", "(", inner=tokenize(old.text)))
    expanded = expand(tokens, list)
    known = {canonical_key(tokenize(factor.text)) for factor in old.factors}
    kept = {position for term in expanded.terms for position in term}
    for position, factor in enumerate(expanded.factors):
        if position not in kept and canonical_key(factor) not in known:
            warn(
                f"{deparse(factor)!r} is not in the formula {old.text!r}, so subtracting it "
                "changes nothing. Write it as it is written there.",
                DataWarning,
            )
    terms = [[deparse(expanded.factors[p]) for p in term] for term in expanded.terms]
    return right_side(terms, expanded.intercept)
