"""Compiling LaTeX, to see what reaches the page."""

import re
import shutil
import subprocess

import pytest

needs_latex = pytest.mark.skipif(
    not (shutil.which("pdflatex") and shutil.which("pdftotext")), reason="needs LaTeX and poppler"
)


def typeset(body, folder, points=10, preamble=""):
    """The text on the pages of an article, of which nothing may pass a margin."""
    start = rf"\documentclass[{points}pt]{{article}}{preamble}\begin{{document}}"
    (folder / "page.tex").write_text(f"{start}\n{body}\n\\end{{document}}", "utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "page.tex"]
    done = subprocess.run(command, capture_output=True, cwd=folder, text=True, errors="replace")
    assert done.returncode == 0, done.stdout[-2000:]
    assert re.findall("Overfull.*", done.stdout) == []
    command = ["pdftotext", "-layout", "page.pdf", "-"]
    return subprocess.check_output(command, cwd=folder, encoding="utf-8").replace("−", "-")
