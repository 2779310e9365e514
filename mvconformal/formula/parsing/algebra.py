"""The operators of a right side (`+ - * / : ^ %in%`), expanded into terms by patsy."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from patsy import PatsyError
from patsy.desc import Evaluator, IntermediateExpr, Term
from patsy.infix_parser import Operator
from patsy.parse_formula import ParseNode, parse_formula

from ...exceptions import DataWarning, FormulaError, warn
from ..limits import check_width
from .tokens import Token, Tokens, identity, spell, split

_OPERATORS = {**{sign: sign for sign in ("+", "-", "*", "/", ":", "**")}, "^": "**", "%in%": "%"}
# In R it binds less tightly than `:` (300 in patsy), and more than `*` and `/` (200).
_NESTING = Operator("%", 2, 250)
_COMPARISONS = {"==", "!=", "<", "<=", ">", ">="}


@dataclass(frozen=True)
class Expansion:
    """Terms as positions in `factors`. `factors` also holds those that were subtracted."""

    factors: list[Tokens]
    terms: list[tuple[int, ...]]
    intercept: bool


def expand(tokens: Tokens, dot: Callable[[], Sequence[Tokens]]) -> Expansion:
    """Expand a right side. `dot` gives the factors that `.` stands for.

    Terms come in R's order: main effects as written, then interactions by their degree.
    """
    if not tokens:
        raise FormulaError("The right side is empty. Write `~ 1` for an intercept alone.")
    expander = _Expander(spell(tokens), dot)
    try:
        result = expander.eval(parse_formula("~ " + expander.skeleton(tokens), [_NESTING]).args[0])
    except PatsyError as error:
        raise FormulaError(
            f"Cannot read the right side {expander.text!r}: {error.message}. Check its "
            "operators, and write arithmetic inside I()."
        ) from None
    except RecursionError:
        raise FormulaError("The right side chains too many operators. Simplify it.") from None
    terms = sorted((term.factors for term in result.terms), key=len)
    return Expansion(expander.factors, terms, not result.intercept_removed)


def right_side(terms: Sequence[Sequence[str]], intercept: bool) -> str:
    """The text that expands to these terms, each a sequence of factors as written."""
    pieces = [":".join(term) for term in terms]
    return " + ".join(pieces if intercept else ["0", *pieces]) or "1"


def _nested(inner: IntermediateExpr, outer: IntermediateExpr) -> IntermediateExpr:
    """R's `%in%`: each term on the left, times all the factors on the right at once."""
    factors = tuple(factor for term in outer.terms for factor in term.factors)
    return IntermediateExpr(False, None, False, [Term(t.factors + factors) for t in inner.terms])


class _Expander(Evaluator):
    """patsy's evaluator, with factors that are numbers, R's `.`, and sums of any length."""

    def __init__(self, text: str, dot: Callable[[], Sequence[Tokens]]) -> None:
        super().__init__()
        self.text, self.dot = text, dot
        self.factors: list[Tokens] = []
        self._positions: dict[object, int] = {}
        self._done: dict[int, IntermediateExpr] = {}

    def _position(self, tokens: Tokens) -> int:
        position = self._positions.setdefault(identity(tokens), len(self.factors))
        if position == len(self.factors):
            self.factors.append(tokens)
        return position

    def skeleton(self, tokens: Tokens) -> str:
        """The formula with a placeholder for each factor, which is all that patsy sees."""
        if any(token.is_operator({"|", "||"}) for token in tokens):
            raise FormulaError(
                f"`|` in {self.text!r} is not supported: there are no random effects. Use C(group) "
                "for a fixed effect, groups= for clustered rows, or I(a | b) for a logical or."
            )
        runs, operators = split(tokens, _OPERATORS)
        pieces = [self._placeholder(runs[0], "")]
        for operator, run in zip(operators, runs[1:]):
            pieces += [_OPERATORS[operator], self._placeholder(run, _OPERATORS[operator])]
        return " ".join(pieces)

    def _placeholder(self, run: list[Token], after: str) -> str:
        if not run:
            return ""
        if stray := [token.text for token in run if token.kind == "operator"]:
            raise FormulaError(
                f"{stray[0]!r} cannot join terms, in {self.text!r}. Join them with +, and write "
                "arithmetic and comparisons inside I()."
            )
        only = run[0] if len(run) == 1 else Token("", "")
        if only.kind == "dot":
            return "dot"
        if only.kind == "number":
            if only.text not in ("0", "1") and after != "**":
                raise FormulaError(
                    f"The number {only.text} cannot be a term, in {self.text!r}. Write arithmetic "
                    f"inside I(), and a column of that name in backticks: `{only.text}`."
                )
            return only.text.rstrip("L")
        if only.kind == "(" and not any(t.is_operator(_COMPARISONS) for t in only.inner):
            return f"({self.skeleton(only.inner)})"
        return f"f{self._position(run)}"

    def eval(self, tree: ParseNode, require_evalexpr: bool = True) -> IntermediateExpr:
        if id(tree) not in self._done:
            self._done[id(tree)] = self._evaluate(tree)
        return self._done[id(tree)]

    def _evaluate(self, tree: ParseNode) -> IntermediateExpr:
        if tree.type == "PYTHON_EXPR":
            name = tree.token.extra
            positions = map(self._position, self.dot()) if name == "dot" else [int(name[1:])]
            return IntermediateExpr(False, None, False, [Term([p]) for p in positions])
        if tree.type in ("+", "-"):
            return self._sum(tree)
        operands = [self.eval(arg) for arg in tree.args[: 1 if tree.type == "**" else 2]]
        if tree.type == "**":
            self._check_power(operands[0], tree.args[1])
        elif tree.type in ("*", ":"):
            # Halved, because a:b and b:a are one term.
            pairs = len(operands[0].terms) * len(operands[1].terms)
            check_width(pairs // 2, f"an interaction in {self.text[:60]!r}")
        result = _nested(*operands) if tree.type == "%" else super().eval(tree)
        if any(operand.intercept_removed for operand in operands):
            return IntermediateExpr(False, None, True, result.terms)
        return result

    def _check_power(self, base: IntermediateExpr, exponent: ParseNode) -> None:
        if exponent.type != "NUMBER" or not exponent.token.extra.isdigit():
            return
        count, power = len(base.terms), int(exponent.token.extra)
        factors = {factor for term in base.terms for factor in term.factors}
        if len(factors) == 1 and power > 1:
            text = spell(self.factors[factors.pop()])
            warn(
                f"In a formula, {text}^{power} means {text} crossed with itself, which is just "
                f"{text}. Write I({text}^{power}) for the power.",
                DataWarning,
            )
        choices = min(count, len(factors))
        terms = sum(math.comb(choices, size) for size in range(1, min(power, choices, 20) + 1))
        check_width(terms, f"the power in {self.text[:60]!r}")

    def _sum(self, tree: ParseNode) -> IntermediateExpr:
        """A chain of + and -, in a loop: patsy recurses once a term, and overflows the stack."""
        steps = []
        while tree.type in ("+", "-") and len(tree.args) == 2:
            steps.append((tree.type, tree.args[1]))
            tree = tree.args[0]
        steps.append((tree.type, tree.args[0]) if tree.type in ("+", "-") else ("+", tree))
        terms: dict[Term, None] = {}
        intercept = None
        for sign, node in reversed(steps):
            operand = self.eval(node)
            if operand.intercept or operand.intercept_removed:
                intercept = operand.intercept == (sign == "+")
            for term in operand.terms:
                if sign == "+":
                    terms.setdefault(term)
                else:
                    terms.pop(term, None)
        origin = tree.origin if intercept else None
        return IntermediateExpr(intercept is True, origin, intercept is False, list(terms))
