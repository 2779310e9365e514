"""Imports run one way, through the rows of the table in docs/development.md."""

import ast
import importlib.util
import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent


def imported(path):
    """The package's top-level modules that a file imports when it is loaded."""
    package = ".".join(path.relative_to(ROOT).parent.parts)
    for node in ast.parse(path.read_text("utf-8")).body:
        if isinstance(node, ast.ImportFrom):
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            names = (f"{base}.{alias.name}".split(".") for alias in node.names)
            yield from (name[1] for name in names if name[0] == "mvconformal")


def test_no_module_imports_from_a_later_row():
    rows = re.findall(r"^\| (`.*?) \|", (ROOT / "docs/development.md").read_text("utf-8"), re.M)
    level = {name: i for i, row in enumerate(rows) for name in re.findall(r"`(\w+)`", row)}
    for path in (ROOT / "mvconformal").rglob("*.py"):
        own = path.relative_to(ROOT / "mvconformal").parts[0].removesuffix(".py")
        if own != "__init__":
            assert [name for name in imported(path) if level[name] > level[own]] == [], path


def test_the_extras_are_imported_only_when_used():
    script = "import sys, mvconformal; print(*{'matplotlib', 'dask', 'torch'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == ""
