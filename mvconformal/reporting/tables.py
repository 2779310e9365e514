"""Tables in text, HTML, LaTeX and CSV, in all of which users' names stay text."""

from __future__ import annotations

import csv
import html
import io
import math
import re
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

from statsmodels.iolib.summary import Summary as StatsmodelsSummary
from statsmodels.iolib.table import SimpleTable

WIDTH = 78

_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After a line break, a bracket or a star would be read as its argument.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "`": r"\textasciigrave{}",
    '"': "''",
}


def number(value: float) -> str:
    """At least three significant digits, in few characters."""
    if math.isfinite(value) and value and not 0.01 <= abs(value) < 1e5:
        return f"{value:.3e}" if not 1e-4 <= abs(value) < 1 else f"{value:.6f}"
    return f"{value:.4f}" if abs(value) < 1000 else f"{value:.1f}"


def _latex(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in text)


def _csv(rows: Sequence[Sequence[str]]) -> str:
    """A spreadsheet would run a cell that starts like a formula; an apostrophe keeps it text."""

    def safe(cell: str) -> str:
        risky = cell.lstrip()[:1] in tuple("=+-@") and not re.fullmatch(
            r"-(inf|[\d.,]+(e.\d+)?)", cell
        )
        return "'" + cell if risky else cell

    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows([safe(c) for c in row] for row in rows)
    return buffer.getvalue()


class Table(SimpleTable):
    """A `SimpleTable` of text. Without `headers`, its rows are label, value, label, value."""

    def __init__(
        self, title: str, headers: Sequence[str] | None, rows: Sequence[Sequence[str]]
    ) -> None:
        self._head = [] if headers is None else [list(headers)]
        self._body = [[" ".join(cell.splitlines()) for cell in row] for row in rows]
        super().__init__(self._head + self._body, title=title)

    @classmethod
    def of_numbers(cls, title: str, columns: Mapping[str, Mapping[str, float]]) -> Table:
        """From ``{column: {row: value}}``. Counts, test statistics and p-values are kept short."""

        def show(column: str, value: float) -> str:
            if column in ("rows", "df"):
                return f"{value:,.0f}" if value % 1 == 0 else number(value)
            short = column in ("z", "t") or column.startswith("P>")
            return f"{value:.3f}" if short and not abs(value) >= 1e5 else number(value)

        labels = list(next(iter(columns.values())).keys())
        rows = [[str(r), *(show(c, values[r]) for c, values in columns.items())] for r in labels]
        return cls(title, ["", *columns], rows)

    def _left(self, column: int) -> bool:
        return column == 0 or (not self._head and column % 2 == 0)

    def _widths(self) -> list[int]:
        return [max(map(len, column)) for column in zip(*self._head, *self._body)]

    def text_width(self) -> int:
        """The characters that a line needs."""
        return sum(self._widths()) + 2 * (len(self._widths()) - 1)

    def as_text(self, width: int = 0, **_: Any) -> str:
        widths = self._widths()
        width = max(width, WIDTH, self.text_width())
        spare = width - self.text_width()
        for column in range(1, len(widths)):
            if self._head:
                extra = min(max(9 - widths[column], 0), spare)
            else:
                extra = spare // (len(widths) - column + 1) * 2 if column % 2 else 0
            widths[column], spare = widths[column] + extra, spare - extra
        widths[0] += spare

        def line(row: Sequence[str]) -> str:
            cells = (
                c.ljust(w) if self._left(j) else c.rjust(w)
                for j, (c, w) in enumerate(zip(row, widths))
            )
            return "  ".join(cells).rstrip()

        title = self.title.ljust(width) if self._head else self.title.center(width)
        head = [line(self._head[0]), "-" * width] if self._head else []
        return "\n".join([title.rstrip(), "=" * width, *head, *map(line, self._body)])

    def as_html(self, **_: Any) -> str:
        def line(row: Sequence[str], heading: bool) -> str:
            cells = []
            for j, cell in enumerate(row):
                tag = "th" if heading or self._left(j) else "td"
                style = ' style="text-align: left"' if self._left(j) else ""
                cells.append(f"<{tag}{style}>{html.escape(cell)}</{tag}>")
            return f"<tr>{''.join(cells)}</tr>"

        lines = [*(line(row, True) for row in self._head), *(line(r, False) for r in self._body)]
        caption = f"<caption>{html.escape(self.title)}</caption>"
        return "\n".join(
            [
                '<table class="simpletable tex2jax_ignore mathjax_ignore">',
                caption,
                *lines,
                "</table>",
            ]
        )

    def as_latex_tabular(self, *_: Any, **__: Any) -> str:
        count = len(self._widths())

        def line(row: Sequence[str]) -> str:
            return " & ".join(re.sub(r"^-(?=\d)", "$-$", _latex(cell)) for cell in row) + r" \\"

        columns = "".join("l" if self._left(j) else "r" for j in range(count))
        return "\n".join([
            r"\begin{center}",
            rf"\begin{{tabular}}{{{columns}}}",
            rf"\multicolumn{{{count}}}{{l}}{{\textbf{{{_latex(self.title)}}}}} \\",
            r"\hline",
            *([line(self._head[0]), r"\hline"] if self._head else []),
            *map(line, self._body),
            r"\hline",
            r"\end{tabular}",
            r"\end{center}",
        ])  # fmt: skip

    def as_csv(self, **_: Any) -> str:
        return _csv([[self.title], *self._head, *self._body])


class Summary(StatsmodelsSummary):
    """statsmodels' `Summary`, holding `Table` objects and numbered notes."""

    def __init__(self, tables: Sequence[Table], notes: Sequence[str]) -> None:
        super().__init__()
        self.tables = list(tables)
        numbered = [f"[{i + 1}] {' '.join(note.splitlines())}" for i, note in enumerate(notes)]
        self.extra_txt = "\n".join(["Notes:", *numbered]) if notes else ""

    @classmethod
    def header(cls, title: str, left: Mapping[str, str], right: Mapping[str, str]) -> Table:
        """The table at the top, of two columns of labelled values."""
        sides = [[(f"{k}:", v) for k, v in side.items()] for side in (left, right)]
        padded = [side + [("", "")] * (max(map(len, sides)) - len(side)) for side in sides]
        return Table(title, None, [[*a, *b] for a, b in zip(*padded)])

    def as_text(self) -> str:
        width = max(WIDTH, *(table.text_width() for table in self.tables))
        notes = [
            textwrap.fill(note, width, subsequent_indent="    ", break_on_hyphens=False)
            for note in self.extra_txt.splitlines()
        ]
        tables = "\n\n".join(table.as_text(width) for table in self.tables)
        return "\n".join([tables, "=" * width, *notes])

    def as_html(self) -> str:
        notes = "<br/>\n".join(map(html.escape, self.extra_txt.splitlines()))
        return "\n".join([*(table.as_html() for table in self.tables), f"<p>{notes}</p>"])

    def as_latex(self) -> str:
        notes = [rf"\par\noindent {_latex(note)}" for note in self.extra_txt.splitlines()]
        return "\n".join([*(table.as_latex_tabular() for table in self.tables), *notes])

    def as_csv(self) -> str:
        notes = _csv([[note] for note in self.extra_txt.splitlines()])
        return "\n".join([*(table.as_csv() for table in self.tables), notes])

    def __repr__(self) -> str:
        return self.as_text()
