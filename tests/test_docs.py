"""Every Python block of the README and the manual runs, each page in a process of its own."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXTRAS = ["arviz", "blackjax", "matplotlib", "numpyro", "sklearn", "networkx", "tqdm", "pandas"]
CORE_ONLY = f"import sys; sys.modules.update(dict.fromkeys({EXTRAS}))\n"


def code_of(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M))


def run(code, directory):
    environment = os.environ | {"MPLBACKEND": "Agg", "PYTHONPATH": str(ROOT), "PYTHONUTF8": "1"}
    environment.pop("XLA_FLAGS", None)
    command = [sys.executable, "-c", code]
    done = subprocess.run(command, cwd=directory, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.parametrize("page", list(filter(code_of, PAGES[1:])), ids=lambda page: page.name)
def test_the_code_of_a_page_runs(page, tmp_path):
    run(code_of(page), tmp_path)


def test_the_quickstart_needs_no_extra_and_raises_no_warning(tmp_path):
    done = run(CORE_ONLY + code_of(PAGES[0]), tmp_path)
    assert "r_hat" in done.stdout and "Warning" not in done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_and_tables_are_filled(page):
    text = re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.S)
    links = re.findall(r"\]\((?!https?:)([^)#]+)", text)
    assert [link for link in links if not (page.parent / link).exists()] == []
    assert not re.search(r"<!-- table: \S+ -->\s*<!-- end -->", text)
