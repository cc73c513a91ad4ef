"""Tables as text, HTML, LaTeX and CSV. statsmodels' own renderers let labels through as markup."""

import csv
import html
import io
import re
import textwrap

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

WIDTH = 80
#: If the column that wraps would be narrower than this, the gaps between the columns shrink to one space.
NARROWEST_WRAPPED = 12
_TABLE_STYLE = "border-collapse:collapse;margin:0 0 1em 0;width:100%;max-width:52em;font-variant-numeric:tabular-nums"
_CAPTION_STYLE = "text-align:left;font-weight:bold;caption-side:top"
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
    single_spaced = " ".join(text.split())
    escaped = "".join(_LATEX.get(char, char) for char in single_spaced)
    if _NUMBER.fullmatch(text) and text.startswith("-"):
        return "$-$" + escaped[1:]
    return escaped


def _csv_cell(text: str) -> str:
    """A spreadsheet runs a cell that starts like a formula, so such text gets a leading apostrophe."""
    starts_like_formula = text.lstrip().startswith(("=", "+", "-", "@"))
    if starts_like_formula and not _NUMBER.fullmatch(text):
        return "'" + text
    return text.rstrip()


def _csv(rows: list[list[str]]) -> str:
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    for row in rows:
        writer.writerow([_csv_cell(text) for text in row])
    return buffer.getvalue()


def _spaces(count: int) -> str:
    return " " * count


def _rule(char: str) -> str:
    return char * WIDTH


def _pick(row: list[str], positions: list[int]) -> list[str]:
    return [row[j] for j in positions]


def _wrap(text: str, width: int) -> list[str]:
    return textwrap.wrap(text, width, break_on_hyphens=False) or [""]


class Table(SimpleTable):
    """One table of a summary. Empty columns are left out.

    ``layout`` has a letter a column: r for right, l for left, w for left and free to wrap.
    """

    def __init__(self, heading: str, columns: list[str], rows: list[list[str]], layout: str) -> None:
        if columns:
            used = []
            for j, kind in enumerate(layout):
                if kind == "w" or any(row[j] for row in rows):
                    used.append(j)
            columns = _pick(columns, used)
            rows = [_pick(row, used) for row in rows]
            layout = "".join(layout[j] for j in used)
        super().__init__(rows, columns or None, title=heading)
        self.heading = heading
        self.columns = columns
        self.cells = rows
        self.layout = layout

    @classmethod
    def of_numbers(cls, heading: str, columns: list[str], rows: list[list[str]]) -> "Table":
        """A table whose rows each hold a label, and then a right-aligned cell for each of the ``columns``."""
        layout = "w" + "".join("r" for _ in columns)
        return cls(heading, ["", *columns], rows, layout)

    @property
    def _lines(self) -> list[list[str]]:
        if self.columns:
            return [self.columns, *self.cells]
        return self.cells

    def as_text(self, **_: object) -> str:
        widths, gap = self._text_widths()
        lines = []
        if self.heading:
            lines += _wrap(self.heading, WIDTH)
            lines.append(_rule("-"))
        for row in self._lines:
            lines += self._text_lines(row, widths, gap)
        return "\n".join(lines)

    def _text_widths(self) -> tuple[list[int], int]:
        """Each column's width, and the gap between them. The column that wraps takes what the others leave."""
        widths = [max(map(len, column)) for column in zip(*self._lines)]
        wrapped = self.layout.index("w")
        spare = WIDTH - sum(widths) + widths[wrapped]
        gaps = len(widths) - 1
        gap = 2
        if spare - gap * gaps < NARROWEST_WRAPPED:
            gap = 1
        widths[wrapped] = max(spare - gap * gaps, 1)
        return widths, gap

    def _text_lines(self, row: list[str], widths: list[int], gap: int) -> list[str]:
        wrapped = self.layout.index("w")
        text = row[wrapped]
        cells = list(row)
        is_label = wrapped == 0 and len(row) > 1
        if is_label and len(text) > widths[wrapped]:
            # A label is kept whole, on a line of its own.
            cells[wrapped] = ""
            return [*_wrap(text, WIDTH), self._aligned(cells, widths, gap)]
        cells[wrapped], *overflow = _wrap(text, widths[wrapped])
        indent = _spaces(sum(widths[:wrapped]) + gap * wrapped)
        return [self._aligned(cells, widths, gap), *(indent + line for line in overflow)]

    def _aligned(self, row: list[str], widths: list[int], gap: int) -> str:
        cells = []
        for text, width, kind in zip(row, widths, self.layout):
            if kind == "r":
                cells.append(text.rjust(width))
            else:
                cells.append(text.ljust(width))
        return _spaces(gap).join(cells).rstrip()

    def as_html(self, **_: object) -> str:
        head = ""
        if self.heading:
            head += f'<caption style="{_CAPTION_STYLE}">{html.escape(self.heading)}</caption>'
        if self.columns:
            head += f'<thead style="border-bottom:1px solid">{self._html_row(self.columns, "th")}</thead>'
        body = "\n".join(self._html_row(row, "td") for row in self.cells)
        return f'<table style="{_TABLE_STYLE}">{head}\n<tbody>{body}</tbody></table>'

    def _html_row(self, row: list[str], tag: str) -> str:
        cells = ""
        for text, kind in zip(row, self.layout):
            align = "right;white-space:pre" if kind == "r" else "left"
            style = f"text-align:{align};padding:1px 8px;vertical-align:top"
            cells += f'<{tag} style="{style}">{html.escape(text)}</{tag}>'
        return f"<tr>{cells}</tr>"

    def as_latex_tabular(self, center: bool = True, **_: object) -> str:
        count = len(self.layout)
        wrapped_share = {1: 0.95, 2: 0.78}.get(count, 0.26)
        layout = self.layout.replace("w", rf"p{{{wrapped_share}\linewidth}}")
        lines = [rf"\begin{{tabular*}}{{\linewidth}}{{@{{\extracolsep{{\fill}}}}{layout}}}"]
        if self.heading:
            lines.append(rf"\multicolumn{{{count}}}{{l}}{{\textbf{{{_latex(self.heading)}}}}} \\")
        lines.append(r"\hline")
        if self.columns:
            lines += [self._latex_row(self.columns), r"\hline"]
        lines += [self._latex_row(row) for row in self.cells]
        lines += [r"\hline", r"\end{tabular*}"]
        if center:
            lines = [r"\begin{flushleft}\small", *lines, r"\end{flushleft}"]
        return "\n".join(lines)

    def _latex_row(self, row: list[str]) -> str:
        cells = []
        for text, kind in zip(row, self.layout):
            cell = _latex(text)
            if kind == "w":
                cell = rf"\raggedright {cell}"
            cells.append(cell)
        return " & ".join(cells) + r" \tabularnewline"

    def as_csv(self, **_: object) -> str:
        if self.heading:
            return _csv([[self.heading], *self._lines])
        return _csv(self._lines)


class Report(Summary):
    """A statsmodels ``Summary`` whose ``tables`` are ``Table`` objects."""

    def __init__(self, title: str, tables: list[Table]) -> None:
        super().__init__()
        self.title = title
        self.tables = tables

    @property
    def _all_tables(self) -> list[Table]:
        """With any text that statsmodels' ``add_extra_txt`` added."""
        if not self.extra_txt:
            return self.tables
        extra = [[line] for line in self.extra_txt.splitlines()]
        return [*self.tables, Table("", [], extra, "w")]

    def as_text(self) -> str:
        body = "\n\n".join(table.as_text() for table in self._all_tables)
        title = self.title.center(WIDTH).rstrip()
        return "\n".join([title, _rule("="), body, _rule("=")])

    def as_html(self) -> str:
        tables = "\n".join(table.as_html() for table in self._all_tables)
        return f"<div>\n<h4>{html.escape(self.title)}</h4>\n{tables}\n</div>"

    def as_latex(self) -> str:
        tables = "\n".join(table.as_latex_tabular() for table in self._all_tables)
        return f"\\noindent\\textbf{{{_latex(self.title)}}}\n{tables}"

    def as_csv(self) -> str:
        tables = [table.as_csv() for table in self._all_tables]
        return "\n".join([_csv([[self.title]]), *tables])

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_latex_(self) -> None:
        """Notebooks cannot typeset a tabular, so they get the HTML."""
