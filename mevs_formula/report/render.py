"""Tables as text, HTML, LaTeX and CSV. statsmodels' own renderers let labels through as markup."""

import csv
import html
import io
import re
import textwrap
from typing import Any

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

WIDTH = 80
_LATEX = {
    **{char: "\\" + char for char in "&%$#_{}"},
    **{char: "{" + char + "}" for char in "[]*"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"$\sim$",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\`{}",
}
_NUMBER = re.compile(r"-?[\d.]+(e[-+]\d+)?[ *]?")


def _latex(text: str) -> str:
    escaped = "".join(_LATEX.get(char, char) for char in " ".join(text.split()))
    return "$-$" + escaped[1:] if _NUMBER.fullmatch(text) and text[0] == "-" else escaped


def _csv(rows: list[list[str]]) -> str:
    """A spreadsheet runs a cell that starts like a formula, so such text gets a leading apostrophe."""
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(
        [
            "'" + cell if cell.lstrip().startswith(tuple("=+-@")) and not _NUMBER.fullmatch(cell) else cell.rstrip()
            for cell in row
        ]
        for row in rows
    )
    return buffer.getvalue()


def _wrap(text: str, width: int) -> list[str]:
    return textwrap.wrap(text, width, break_on_hyphens=False) or [""]


class Table(SimpleTable):
    """One table of a summary. Empty columns are left out.

    ``layout`` has a letter a column: r for right, l for left, w for left and free to wrap.
    """

    def __init__(self, heading: str, columns: list[str], rows: list[list[str]], layout: str) -> None:
        if columns:
            used = [j for j, kind in enumerate(layout) if kind == "w" or any(row[j] for row in rows)]
            columns, *rows = ([row[j] for j in used] for row in (columns, *rows))
            layout = "".join(layout[j] for j in used)
        super().__init__(rows, columns or None, title=heading)
        self.heading, self.columns, self.cells, self.layout = heading, columns, rows, layout

    @property
    def _lines(self) -> list[list[str]]:
        return [self.columns, *self.cells] if self.columns else self.cells

    def as_text(self, **_: Any) -> str:
        widths = [max(map(len, column)) for column in zip(*self._lines)]
        free = self.layout.index("w")
        spare = WIDTH - sum(widths) + widths[free]
        gap = 2 if spare - 2 * (len(widths) - 1) >= 12 else 1
        widths[free] = max(spare - gap * (len(widths) - 1), 1)
        lines = [*_wrap(self.heading, WIDTH), "-" * WIDTH] if self.heading else []
        for row in self._lines:
            row, more = list(row), []
            if len(row[free]) > widths[free] and free == 0 and len(row) > 1:
                # A label is kept whole, on a line of its own.
                lines += _wrap(row[free], WIDTH)
                row[free] = ""
            else:
                row[free], *more = _wrap(row[free], widths[free])
            cells = (c.rjust(w) if kind == "r" else c.ljust(w) for c, w, kind in zip(row, widths, self.layout))
            lines.append((" " * gap).join(cells).rstrip())
            lines += [" " * (sum(widths[:free]) + gap * free) + text for text in more]
        return "\n".join(lines)

    def as_html(self, **_: Any) -> str:
        def line(row: list[str], tag: str) -> str:
            styles = ("text-align:right;white-space:pre" if kind == "r" else "text-align:left" for kind in self.layout)
            cells = (
                f'<{tag} style="{s};padding:1px 8px;vertical-align:top">{html.escape(c)}</{tag}>'
                for c, s in zip(row, styles)
            )
            return f"<tr>{''.join(cells)}</tr>"

        caption = (
            f'<caption style="text-align:left;font-weight:bold;caption-side:top">{html.escape(self.heading)}</caption>'
        )
        head = f'<thead style="border-bottom:1px solid">{line(self.columns, "th")}</thead>' if self.columns else ""
        body = "\n".join(line(row, "td") for row in self.cells)
        style = "border-collapse:collapse;margin:0 0 1em 0;width:100%;max-width:52em;font-variant-numeric:tabular-nums"
        return f'<table style="{style}">{caption * bool(self.heading)}{head}\n<tbody>{body}</tbody></table>'

    def as_latex_tabular(self, center: bool = True, **_: Any) -> str:
        share = {1: 0.95, 2: 0.78}.get(len(self.layout), 0.26)
        layout = self.layout.replace("w", rf"p{{{share}\linewidth}}")

        def line(row: list[str]) -> str:
            cells = (rf"\raggedright {_latex(c)}" if k == "w" else _latex(c) for c, k in zip(row, self.layout))
            return " & ".join(cells) + r" \tabularnewline"

        heading = rf"\multicolumn{{{len(self.layout)}}}{{l}}{{\textbf{{{_latex(self.heading)}}}}} \\"
        lines = [
            rf"\begin{{tabular*}}{{\linewidth}}{{@{{\extracolsep{{\fill}}}}{layout}}}",
            *[heading] * bool(self.heading),
            r"\hline",
        ]
        lines += [line(self.columns), r"\hline"] if self.columns else []
        lines += [*map(line, self.cells), r"\hline", r"\end{tabular*}"]
        return "\n".join([r"\begin{flushleft}\small", *lines, r"\end{flushleft}"] if center else lines)

    def as_csv(self, **_: Any) -> str:
        return _csv([[self.heading]] * bool(self.heading) + self._lines)


class Report(Summary):
    """A statsmodels ``Summary`` whose ``tables`` are ``Table`` objects."""

    def __init__(self, title: str, tables: list[Table]) -> None:
        super().__init__()
        self.title, self.tables = title, tables

    @property
    def _all_tables(self) -> list[Table]:
        extra = [[line] for line in (self.extra_txt or "").splitlines()]
        return self.tables + ([Table("", [], extra, "w")] if extra else [])

    def as_text(self) -> str:
        body = "\n\n".join(table.as_text() for table in self._all_tables)
        return "\n".join([self.title.center(WIDTH).rstrip(), "=" * WIDTH, body, "=" * WIDTH])

    def as_html(self) -> str:
        tables = "\n".join(table.as_html() for table in self._all_tables)
        return f"<div>\n<h4>{html.escape(self.title)}</h4>\n{tables}\n</div>"

    def as_latex(self) -> str:
        tables = "\n".join(table.as_latex_tabular() for table in self._all_tables)
        return f"\\noindent\\textbf{{{_latex(self.title)}}}\n{tables}"

    def as_csv(self) -> str:
        return "\n".join([_csv([[self.title]]), *(table.as_csv() for table in self._all_tables)])

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_latex_(self) -> None:
        """Notebooks cannot typeset a tabular, so they get the HTML."""
