"""A statsmodels ``Summary`` in which labels stay text in every format."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Callable, Mapping, Sequence

import pandas as pd
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

_WIDTH = 78
_GAP = 2
_LATEX = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {"[": "{[}", "]": "{]}", "*": "{*}"}  # After a line break, these would be its arguments.
    | {
        character: rf"\text{name}{{}}"
        for character, name in [
            ("\\", "backslash"), ("~", "asciitilde"), ("^", "asciicircum"),
            ("<", "less"), (">", "greater"), ("|", "bar"),
        ]
    }
)  # fmt: skip


class FitSummary(Summary):
    """statsmodels escapes neither HTML nor all of LaTeX, and sets tables to different widths."""

    def __init__(
        self,
        title: str,
        facts: Mapping[str, str],
        frames: Sequence[pd.DataFrame],
        notes: Sequence[str],
    ) -> None:
        super().__init__()
        self._title, self._notes = title, list(notes)
        self._facts = [[f"{name}:", value] for name, value in facts.items()]
        self._grids = [
            [[frame.index.name, *frame.columns], *map(list, frame.itertuples())]
            for frame in frames
            if len(frame)
        ]
        self.tables = [SimpleTable(self._facts, title=title)]
        self.tables += [
            SimpleTable([row[1:] for row in rows], head[1:], [row[0] for row in rows])
            for head, *rows in self._grids
        ]

    def add_extra_txt(self, etext: Sequence[str]) -> None:
        """Add notes below the tables."""
        self._notes += etext

    def as_text(self) -> str:
        """Plain text, with the tables' columns in line."""
        rows = [row for grid in self._grids for row in grid]
        widths = [
            max(len(row[i]) for row in rows if i < len(row)) + _GAP * (i > 0)
            for i in range(max(map(len, rows)))
        ]
        spare = max(_WIDTH - sum(widths), 0) // len(widths)
        widths = [width + spare for width in widths]
        widths[0] += max(_WIDTH - sum(widths), 0)
        total = sum(widths)
        lines = [self._title.center(total).rstrip(), "=" * total]
        indent = max(len(name) for name, _ in self._facts) + _GAP
        for name, value in self._facts:
            lines += _wrap(name.ljust(indent), value, total)
        for grid in self._grids:
            head, *body = (
                row[0].ljust(widths[0]) + "".join(map(str.rjust, row[1:], widths[1:]))
                for row in grid
            )
            lines += ["=" * total, head, "-" * total, *body]
        lines.append("=" * total)
        for number, note in enumerate(self._notes, 1):
            lines += _wrap(f"[{number}] ", note, total)
        return "\n".join(lines)

    def as_html(self) -> str:
        """HTML tables."""
        left = ' style="text-align: left"'
        parts = [f'<table class="simpletable">\n<caption>{html.escape(self._title)}</caption>']
        for name, value in _escaped(self._facts, html.escape):
            parts.append(f"<tr><th{left}>{name}</th><td{left}>{value}</td></tr>")
        parts.append("</table>")
        for grid in self._grids:
            parts.append('<table class="simpletable">')
            for number, (stub, *cells) in enumerate(_escaped(grid, html.escape)):
                tag = "td" if number else "th"
                line = "".join(f"<{tag}>{cell}</{tag}>" for cell in cells)
                parts.append(f"<tr><th{left}>{stub}</th>{line}</tr>")
            parts.append("</table>")
        return "\n".join([*parts, *(f"<p>{html.escape(note)}</p>" for note in self._notes)])

    def as_latex(self) -> str:
        """LaTeX tables, for the package booktabs."""
        parts = [r"\begin{center}", rf"\textbf{{{_latex(self._title)}}}", ""]
        parts += _tabular(r"lp{0.7\linewidth}", self._facts, has_head=False)
        for grid in self._grids:
            parts += _tabular("l" + "r" * (len(grid[0]) - 1), grid, has_head=True)
        return "\n".join([*parts, r"\end{center}", *(f"\n{_latex(note)}" for note in self._notes)])

    def as_csv(self) -> str:
        """Comma-separated values, in which no label can be taken for a spreadsheet formula."""
        rows = [[self._title], *self._facts, *(row for grid in self._grids for row in grid)]
        rows += [[note] for note in self._notes]
        return "".join(",".join(row) + "\n" for row in _escaped(rows, _csv))


def _wrap(label: str, text: str, width: int) -> list[str]:
    return textwrap.wrap(
        text,
        width,
        initial_indent=label,
        subsequent_indent=" " * len(label),
        break_on_hyphens=False,
    )


def _escaped(rows: Sequence[Sequence[str]], escape: Callable[[str], str]) -> list[list[str]]:
    return [[escape(cell) for cell in row] for row in rows]


def _latex(text: str) -> str:
    return " ".join(text.split()).translate(_LATEX)


def _tabular(columns: str, rows: Sequence[Sequence[str]], has_head: bool) -> list[str]:
    lines = [" & ".join(row) + r" \\" for row in _escaped(rows, _latex)]
    if has_head:
        lines.insert(1, r"\midrule")
    return [
        rf"\begin{{tabular}}{{{columns}}}",
        r"\toprule",
        *lines,
        r"\bottomrule",
        r"\end{tabular}",
        "",
    ]


def _csv(cell: str) -> str:
    try:
        float(cell)
    except ValueError:
        guard = "'" if cell.lstrip().startswith(("=", "+", "-", "@")) else ""
        return '"' + guard + cell.replace('"', '""') + '"'
    return cell
