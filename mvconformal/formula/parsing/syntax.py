"""R's operators, rewritten as Python source with the same precedence."""

from __future__ import annotations

import ast
from collections.abc import Container

from ...exceptions import FormulaError
from .tokens import CLOSERS, Token, Tokens, deparse, split

# Python's `and`, `or` and `not` bind as R's `&`, `|` and `!` do; its own `&` and `|` do not.
_OPERATORS = {"^": "**", "&": "and", "&&": "and", "|": "or", "||": "or", "!": "not"}
_WORDS = {"and", "or", "not", "in"}
_STATEMENTS = {"lambda", "for", "if", "else", "function"}
# These bind more tightly than `*`, which no Python operator but `**` does.
_TIGHT = {"%%": "({} % {})", "%/%": "({} // {})", "%in%": "({} in {})"}


def python_tree(tokens: Tokens, columns: Container[str]) -> tuple[ast.expr, dict[str, Token]]:
    """Parse an expression. Each name becomes a placeholder, returned with its token."""
    translator = _PythonTranslator(columns)
    try:
        tree = ast.parse(translator.source(tokens, "(").strip(), mode="eval")
    except SyntaxError:
        raise FormulaError(
            f"Cannot read {deparse(tokens)!r}. Check its operators and commas, and put a name that "
            "holds spaces or symbols, or starts with a digit, in backticks."
        ) from None
    return tree.body, translator.names


class _PythonTranslator:
    def __init__(self, columns: Container[str]) -> None:
        self.columns = columns
        self.names: dict[str, Token] = {}

    def source(self, tokens: Tokens, bracket: str) -> str:
        pieces: list[str] = []
        operand: list[Token] = []
        for token in tokens:
            if token.is_operator({"="}) and len(operand) == 1 and operand[0].kind == "name":
                pieces.append(operand.pop().text.replace(".", "_") + "=")
            elif self._ends_operand(token, operand, bracket):
                pieces += [self._operand(operand), _OPERATORS.get(token.text, token.text)]
                operand = []
            else:
                operand.append(token)
        return " ".join([*pieces, self._operand(operand)])

    def _ends_operand(self, token: Token, operand: Tokens, bracket: str) -> bool:
        if token.kind == "name":
            return token.text in _WORDS and token.text not in self.columns
        if token.kind != "operator" or token.text in ("^", "**", *_TIGHT):
            return False
        if token.text in ("+", "-"):
            return bool(operand) and operand[-1].kind != "operator"
        return token.text != ":" or bracket != "("

    def _operand(self, tokens: Tokens) -> str:
        runs, operators = split(tokens, _TIGHT)
        source = self._sequence(runs[0])
        for operator, run in zip(operators, runs[1:]):
            source = _TIGHT[operator].format(source, self._sequence(run))
        return source

    def _sequence(self, tokens: Tokens) -> str:
        ends = [
            " ".join(
                self._item(token, first=not i or run[i - 1].kind == "operator")
                for i, token in enumerate(run)
            )
            for run in split(tokens, {":"})[0]
        ]
        return ends[0] if len(ends) == 1 else f"_sequence({', '.join(ends)})"

    def _item(self, token: Token, *, first: bool) -> str:
        if token.kind in CLOSERS:
            return token.kind + self.source(token.inner, token.kind) + CLOSERS[token.kind]
        if token.kind == "number":
            digits = token.text.rstrip("L")
            return str(int(digits)) if digits.isdigit() else digits
        if token.kind == "string":
            return repr(token.value)
        if token.kind == "operator":
            return _OPERATORS.get(token.text, token.text)
        if token.kind == "dot":
            raise FormulaError("`.` cannot be used inside a function. Name the columns.")
        if token.kind == "name" and token.text.startswith(".") and not first:
            return token.text
        if token.text in _STATEMENTS and token.text not in self.columns:
            raise FormulaError(
                f"{token.text!r} is not a column, and a formula cannot use it as a keyword. Use "
                "ifelse(), or define a function and call it by name."
            )
        placeholder = f"_name{len(self.names)}"
        self.names[placeholder] = token
        return placeholder
