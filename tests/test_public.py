"""The public surface: it stays as it was released, and `help()` is enough to call it."""

import importlib
import inspect
import json
import re
from pathlib import Path

import pytest
from reference.surface import describe, public

import mvconformal as mvc

SURFACE = public(mvc)
RELEASED = json.loads((Path(__file__).parent / "reference" / "surface.json").read_text())


@pytest.mark.parametrize("name", RELEASED)
def test_a_released_name_keeps_its_arguments_and_defaults(name):
    now, released = describe(SURFACE[name]), RELEASED[name]
    assert [argument for argument in now if argument in released] == released
    for _, kind, default in (argument for argument in now if argument not in released):
        assert kind == "KEYWORD_ONLY" and default is not None


@pytest.mark.parametrize(
    ("module", "names"),
    [
        ("model", "ConformalRegression mvreg"),
        ("results", "Backtest ConformalResults Diagnostics Ellipsoids Equation anova"),
        ("covariance", "Constant Forest Kernel LogCholesky LowRank"),
        ("mean", "Prefit"),
        ("io", "load"),
    ],
)
def test_public_names_import_from_their_modules(module, names):
    module = importlib.import_module(f"mvconformal.{module}")
    assert all(getattr(module, name) == getattr(mvc, name) for name in names.split())


@pytest.mark.parametrize("name", SURFACE)
def test_a_docstring_has_parameters_returns_and_an_example(name):
    member, arguments = SURFACE[name], [argument[0] for argument in describe(SURFACE[name])]
    if member is None:
        return  # a plain attribute, which its class describes
    text = inspect.getdoc(member)
    assert text
    if not callable(member) or name.startswith("exceptions."):
        return
    listed = text.partition("Parameters\n---")[2]
    assert [name for name in arguments if not re.search(rf"\b{name}\b", listed)] == []
    assert ">>> " in text
    signature = inspect.signature(member)
    assert (
        "Returns\n---" in text or signature.return_annotation == "None" or inspect.isclass(member)
    )
    assert not (arguments or inspect.isroutine(member)) or not re.search(r"\bAny\b", str(signature))
