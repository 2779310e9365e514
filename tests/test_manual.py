"""Every Python block in the README and the manual runs, and so does every example."""

import os
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import matplotlib
import pytest
from matplotlib import pyplot

import mvconformal as mvc

matplotlib.use("agg")
ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")))
    if BLOCK.search(page.read_text("utf-8"))
]


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["script"])
    yield
    pyplot.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_a_pages_blocks_run_in_order_without_a_warning(page):
    text, names = page.read_text("utf-8"), {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        # Padded, so that a traceback points at the page's own line.
        exec(compile("\n" * text.count("\n", 0, block.start(1)) + block[1], page, "exec"), names)
    assert names["mvc"] is mvc


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_an_example_runs_without_a_warning(script, capsys):
    runpy.run_path(str(script), run_name="__main__")
    printed = capsys.readouterr().out
    assert (printed or list(Path("output").glob("*.png"))) and not re.search(
        r"\bnan\b", printed, re.I
    )


def test_the_reference_lists_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    assert [
        name for name in mvc.__all__ if not re.search(rf":: (mvconformal\.)?{name}\b", text)
    ] == []


def test_the_r_example_reproduces_lm():
    probe = ["Rscript", "-e", "library(reticulate)"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        pytest.skip("needs R with reticulate")
    command = ["Rscript", ROOT / "examples" / "from_r.R"]
    done = subprocess.run(
        command,
        env={**os.environ, "RETICULATE_PYTHON": sys.executable},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0 and "Warning" not in done.stderr, done.stderr
    assert "Mean of log(Ozone)" in done.stdout


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_the_latex_compiles_with_awkward_names(train, test):
    names = {"y1": "50% & $_#", "x1": "[a]^~\\{größe}"}
    train, test = (frame.rename(columns=names).replace({"b": "<b>|*"}) for frame in (train, test))
    res = mvc.mvreg("cbind(`50% & $_#`, y2) ~ . - y3", train).fit()
    parts = (res, res.diagnose(test, by="g"), res.test_independence(), res.equation("y2"))
    body = "\n".join(part.summary().as_latex() for part in parts)
    Path("page.tex").write_text(
        f"\\documentclass{{article}}\\begin{{document}}\n{body}\n\\end{{document}}", "utf-8"
    )
    done = subprocess.run(["pdflatex", "-interaction=nonstopmode", "page.tex"], capture_output=True)
    assert done.returncode == 0, done.stdout[-2000:]
