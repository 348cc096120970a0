"""A summary laid out for a terminal or a notebook."""

import html
import math
import textwrap
from typing import NamedTuple

import numpy as np

from homjax.diagnostics.table import COLUMNS

_WIDTH = 100


class Page(NamedTuple):
    """A heading, each variable's rows with a note on those left out, remarks, and warnings."""

    heading: str
    sections: list[tuple[dict[str, np.ndarray], str]]
    remarks: list[str]
    warnings: list[str]

    def text(self) -> str:
        header, cells = ["", *COLUMNS, ""], [_cells(rows) for rows, _ in self.sections]
        everything = [header, *(row for rows in cells for row in rows)]
        widths = [max(map(len, column)) for column in zip(*everything, strict=True)]

        def line(row: list[str]) -> str:
            numbers = map(str.rjust, row[1:], widths[1:])
            return "  ".join([row[0].ljust(widths[0]), *numbers]).rstrip()

        lines = [self.heading, line(header)]
        for rows, (_, note) in zip(cells, self.sections, strict=True):
            lines += [*map(line, rows), *([f"({note})"] if note else [])]
        for paragraph in [*self.remarks, *(f"Warning: {warning}" for warning in self.warnings)]:
            lines.append(textwrap.fill(paragraph, _WIDTH, subsequent_indent="  "))
        return "\n".join(lines)

    def html(self) -> str:
        def line(row: list[str], tag: str) -> str:
            name, *numbers = map(html.escape, row)
            cells = "".join(f'<{tag} style="text-align: right">{n}</{tag}>' for n in numbers)
            return f'<tr><th style="text-align: left">{name}</th>{cells}</tr>'

        body = []
        for rows, note in self.sections:
            body += [line(row, "td") for row in _cells(rows)]
            if note:
                span = f'colspan="{len(COLUMNS) + 2}" style="text-align: left"'
                body.append(f"<tr><td {span}><em>{html.escape(note)}</em></td></tr>")
        remarks = [f"<p>{html.escape(remark)}</p>" for remark in self.remarks]
        warnings = [f"<p><strong>Warning:</strong> {html.escape(w)}</p>" for w in self.warnings]
        return (
            f"<div><p>{html.escape(self.heading)}</p>"
            f"<table><thead>{line(['', *COLUMNS, ''], 'th')}</thead>"
            f"<tbody>{''.join(body)}</tbody></table>{''.join(remarks + warnings)}</div>"
        )


def _cells(rows: dict[str, np.ndarray]) -> list[list[str]]:
    cells = zip(*(rows[key] for key in ("name", *COLUMNS, "doubtful")), strict=True)
    return [
        [
            str(name),
            number(mean, _digits(mean, mcse)),
            number(sd, 3),
            *(number(end, _digits(end, sd / 10)) for end in (lower, upper)),
            number(mcse, 2),
            _fixed(bulk, 0),
            _fixed(tail, 0),
            _fixed(r_hat, 3),
            "!" if doubtful else "",
        ]
        for name, mean, sd, lower, upper, mcse, bulk, tail, r_hat, doubtful in cells
    ]


def with_error(value: float, error: float) -> str:
    """A number, down to the second digit of its standard error, and that error."""
    return f"{number(value, _digits(value, error))} ± {number(error, 2)}"


def _digits(mean: float, error: float) -> int:
    """Significant digits of a mean, down to the second of its error."""
    if not (0 < abs(mean) < math.inf and 0 < error < math.inf):
        return 4
    return min(max(_exponent(mean) - _exponent(error) + 2, 1), 12)


def _exponent(value: float) -> int:
    return math.floor(math.log10(abs(value)))


def number(value: float, digits: int) -> str:
    """A number with this many significant digits."""
    if value == 0 or not math.isfinite(value):
        return _fixed(value, 0)
    if -6 < _exponent(value) < 7:
        return _fixed(value, max(digits - 1 - _exponent(value), 0))
    return f"{value:.{digits - 1}e}"


def _fixed(value: float, decimals: int) -> str:
    if math.isnan(value):
        return "-"
    return f"{value:.{decimals}f}" if abs(value) < 1e9 else f"{value:.0e}"
