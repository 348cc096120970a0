"""Run the manual's Python blocks, and write what each prints into a text block below it.

`python -m docs.scripts.outputs [PAGE ...]` rewrites those pages, or all. A picture that a page's
code saves goes to docs/images.
"""

import contextlib
import io
import multiprocessing
import os
import re
import shutil
import sys
import tempfile
import textwrap
import time
import warnings
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]

_BLOCK = re.compile(r"(^```python\n(.*?)^```\n)(?:\n```text\n(.*?)^```\n)?", re.S | re.M)


def shown(page: Path) -> list[str]:
    """The output that a page shows for each of its Python blocks."""
    return [output for _, _, output in _BLOCK.findall(page.read_text("utf-8"))]


def interpreter(without: Sequence[str] = ()) -> ProcessPoolExecutor:
    """A new Python with a user's settings. Pages that run in it share what they compile."""
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _as_a_user, (without,))


def run(page: Path, directory: Path) -> list[str]:
    """What each block prints. A warning counts as output, unless the block prints it anyway."""
    text, names, outputs = page.read_text("utf-8"), {"__name__": "__main__"}, []
    for block in _BLOCK.finditer(text):
        source = "\n" * text.count("\n", 0, block.start(2)) + block[2]  # for the page's own lines
        with (
            contextlib.chdir(directory),
            contextlib.redirect_stdout(io.StringIO()) as printed,
            warnings.catch_warnings(record=True) as raised,
        ):
            warnings.simplefilter("always", UserWarning)
            if page.name == "tutorial.md":  # ArviZ gives this for half of all keys, as it says.
                warnings.filterwarnings("ignore", "Estimated shape parameter of Pareto")
            exec(compile(source, page, "exec"), names)
        output = printed.getvalue()
        for warning in raised:
            is_new = "".join(str(warning.message).split()) not in "".join(output.split())
            if issubclass(warning.category, UserWarning) and is_new:
                line = f"{warning.category.__name__}: {warning.message}"
                output += textwrap.fill(line, 100, subsequent_indent="  ") + "\n"
        outputs.append(output)
    return outputs


def rewrite(page: Path, outputs: list[str]) -> None:
    """Put each block's output below it."""
    blocks = (f"\n```text\n{output}```\n" if output else "" for output in outputs)
    text = _BLOCK.sub(lambda block: block[1] + next(blocks), page.read_text("utf-8"))
    page.write_text(text, "utf-8")


def _as_a_user(without: Sequence[str]) -> None:
    os.environ.pop("XLA_FLAGS", None)
    os.environ["MPLBACKEND"] = "Agg"
    sys.modules.update(dict.fromkeys(without))


def main() -> None:
    with interpreter() as python:
        for page in filter(shown, [Path(name).resolve() for name in sys.argv[1:]] or PAGES):
            began = time.perf_counter()
            with tempfile.TemporaryDirectory() as directory:
                rewrite(page, python.submit(run, page, Path(directory)).result())
                for picture in Path(directory).glob("*.png"):
                    shutil.copy(picture, ROOT / "docs/images")
            print(f"{page.name}: {time.perf_counter() - began:.0f} s", flush=True)


if __name__ == "__main__":
    main()
