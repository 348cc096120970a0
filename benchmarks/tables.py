"""Markdown tables, and the marked places in the docs where they stand."""

import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

UNMEASURED = "Not measured on this version."


def markdown(header: Sequence[object], rows: Iterable[Sequence[object]]) -> str:
    """A Markdown table, with no newline at its end."""

    def line(cells: Sequence[object]) -> str:
        if len(cells) != len(header):
            raise ValueError(f"rows needs {len(header)} cells a row, as header has; got {cells}.")
        return "| " + " | ".join(str(cell).replace("|", r"\|") for cell in cells) + " |"

    return "\n".join([line(header), "|" + "---|" * len(header), *map(line, rows)])


def marker(name: str) -> str:
    """The comment that opens the table `name`."""
    return f"<!-- table: {name} -->"


def replace_table(path: str | Path, name: str, text: str) -> None:
    """Put `text` between `<!-- table: name -->` and the next `<!-- end -->` of a Markdown file."""
    page = Path(path).read_text(encoding="utf-8")
    # Stopping at the next opening marker keeps a forgotten end from swallowing another table.
    place = re.search(re.escape(marker(name)) + r"((?:(?!<!-- table:).)*?)<!-- end -->", page, re.S)
    if place is None:
        raise ValueError(f"{path} has no table {name!r}. Add {marker(name)} and <!-- end -->.")
    before, after = page[: place.start(1)], page[place.end(1) :]
    Path(path).write_text(f"{before}\n\n{text.strip()}\n\n{after}", encoding="utf-8")


def number(value: float | None) -> str:
    """Three significant figures."""
    if value is None:
        return "–"
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.0f}" if rounded >= 100 else f"{value:#.3g}"


def times(value: float | None) -> str:
    """A ratio that is above 1 when homjax is ahead."""
    if value is None:
        return "–"
    return f"{number(value)}×" if value >= 1 else f"**{number(value)}× (loss)**"


def span(values: Iterable[float], shown: Callable = number) -> str:
    """The least and the greatest."""
    ordered = sorted(values)
    return " to ".join(dict.fromkeys(map(shown, ordered[:1] + ordered[-1:]))) or "–"
