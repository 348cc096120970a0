"""Markdown tables, and the marked places in the docs where they stand."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path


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
