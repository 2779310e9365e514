"""What a stored formula would run, beyond this package's own functions."""

from __future__ import annotations

import ast
from collections.abc import Iterator

import numpy as np

from .designs.design import Design
from .designs.terms import Terms
from .expressions.contrasts import CONTRASTS
from .expressions.scope import is_plain
from .expressions.stored import FUNCTIONS, READERS
from .outputs import Outputs
from .parsing.tokens import Tokens, tokenize

_NUMPY = {"pi", "e", "inf", "nan", "where", "clip", "round"}
_INERT = (
    *(ast.Constant, ast.List, ast.Tuple, ast.Set, ast.Dict, ast.Subscript, ast.Slice, ast.Load),
    *(ast.BinOp, ast.UnaryOp, ast.operator, ast.unaryop, ast.keyword),
)


def untrusted_parts(record: Outputs | Terms | Design) -> list[str]:
    """List what evaluating `record` would use besides data, arithmetic and our own functions.

    The stored code and text are examined, and nothing is run. numpy's ufuncs count
    as our own.

    Examples
    --------
    >>> import pandas as pd
    >>> frame = pd.DataFrame({"x": [1.0, 2.0]})
    >>> untrusted_parts(Terms.parse("np.log(x) + ns(x, df=k)", frame, {"k": 2}))
    []
    >>> untrusted_parts(Terms.parse("twice(x)", frame, {"twice": lambda x: 2 * x}))
    ['twice']
    """
    if isinstance(record, Design):
        scope = record.terms.scope
        expressions = (*record.terms.factors, *(factor.expression for factor in record.factors))
    else:
        scope = record.scope
        expressions = record.factors if isinstance(record, Terms) else record.parts
    parts = [str(name) for name, value in scope.values.items() if not is_plain(value)]
    for expression in expressions:
        try:
            parts += _untrusted(expression.tree)
        except (SyntaxError, ValueError, TypeError, RecursionError):
            parts.append(str(expression.code))
    if not parts:
        for expression in expressions:
            parts += _attributes(tokenize(expression.text), {*expression.columns, *scope.values})
    return list(dict.fromkeys(parts))


def _attributes(tokens: Tokens, known: set[str]) -> Iterator[str]:
    """Dotted names in a formula's text. `update` reads it again, and only they reach other code."""
    for token in tokens:
        name = token.text
        if token.kind in ("name", "dot") and "." in name and name not in known:
            short = name.rpartition(".")[2]
            ours = name.replace(".", "_") in FUNCTIONS
            module = name.rpartition(".")[0] in ("np", "numpy", "math", "patsy")
            numpy = _is_numpy(ast.Attribute(ast.Name("np"), short))
            if not (ours or (module and (numpy or short in FUNCTIONS))):
                yield name
        yield from _attributes(token.inner, known)


def _reads(node: ast.AST) -> str | None:
    """The name that a node such as `_values('x')` or `_caller('k')` reads."""
    match node:
        case ast.Call(ast.Name(reader), [ast.Constant(str(name))], []):
            return name if reader in (*READERS, "_caller") else None
    return None


def _shown(node: ast.AST) -> str:
    """A function or attribute, roughly as the formula has it."""
    if isinstance(node, ast.Attribute):
        return f"{_shown(node.value)}.{node.attr}"
    return _reads(node) or ast.unparse(node)


def _is_numpy(node: ast.AST) -> bool:
    match node:
        case ast.Attribute(ast.Name("np"), name):
            return name in _NUMPY or isinstance(vars(np).get(name), np.ufunc)
    return False


def _untrusted(node: ast.AST) -> Iterator[str]:
    if _reads(node) is not None or _is_numpy(node):
        return
    children = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.Call):
        ours = isinstance(node.func, ast.Name) and node.func.id in FUNCTIONS
        if not ours and not _is_numpy(node.func):
            yield _shown(node.func)
        children = [*node.args, *node.keywords]
    elif isinstance(node, ast.Name) and node.id in CONTRASTS:
        return
    elif not isinstance(node, _INERT):
        yield _shown(node)
        return
    for child in children:
        yield from _untrusted(child)
