"""The manual is true: its code prints what it shows, and what it names exists."""

import re

import pytest

import homjax as hj
from docs.scripts import reference
from docs.scripts.compare import differences
from docs.scripts.outputs import PAGES, ROOT, interpreter, rewrite, run, shown
from homjax.diagnostics.mixing import limits_for
from tests.cases import as_users, sample_of

README = PAGES[0]
WITH_CODE = [page.name for page in PAGES[1:] if shown(page)]
EXTRAS = ["arviz", "blackjax", "matplotlib", "numpyro", "sklearn", "networkx", "tqdm", "pandas"]
OUTPUT = """\
4 chains of 1,000 draws: 0 divergences, acceptance 0.91, 2.1 steps a draw
        mean     sd   lower  upper    mcse  ess_bulk  ess_tail  r_hat
x[0]  0.4176  0.285  -0.051  0.886  0.0068      2320      3656  1.001
x[1]  0.0010  0.122  -0.200  0.202    0.06         6       137  1.733  !
Tempering made 7,875 round trips. log Z = -2.530 ± 0.013.
Warning: The chains have not mixed: R-hat reaches 1.73
  for x[1].
height 0.80
"""

every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@pytest.fixture(scope="module")
def python():
    with interpreter() as shared:
        yield shared


def check(page, python, directory):
    outputs = python.submit(run, page, directory).result()
    found = [d for pair in zip(shown(page), outputs, strict=True) for d in differences(*pair)]
    assert not found, "\n".join([*found, "If that is right, run `make docs-outputs`."])


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.S)


@as_users
@sample_of("name", WITH_CODE, "tutorial.md")
def test_a_page_prints_what_it_shows(name, python, tmp_path):
    check(ROOT / "docs" / name, python, tmp_path)


@as_users
def test_the_quickstart_needs_no_extra_and_raises_no_warning(tmp_path):
    assert "r_hat" in shown(README)[0] and "Warning" not in shown(README)[0]
    with interpreter(without=EXTRAS) as bare:
        check(README, bare, tmp_path)


def test_rewriting_replaces_old_output_and_shows_warnings(tmp_path):
    blocks = "x = 2", "print(x)", "import warnings; warnings.warn('Mind.')"
    page = tmp_path / "page.md"
    page.write_text("".join(f"```python\n{code}\n```\n\n```text\nold\n```\n\n" for code in blocks))
    rewrite(page, run(page, tmp_path))
    assert shown(page) == ["", "2\n", "UserWarning: Mind.\n"] and "old" not in page.read_text()


@pytest.mark.parametrize(
    ("old", "by_chance", "wrong"),
    [
        ("0.4176", "0.44", "0.48"),
        ("0.285", "0.26", "0.39"),
        ("0.886", "0.84", "0.70"),
        ("2320", "3,900", "500"),
        ("1.001", "1.006", "1.05"),
        ("-2.530", "-2.48", "-2.40"),
        ("7,875", "5,000", "70"),
        ("0.80", "0.77", "0.84"),
        ("4 chains", "4  chains", "5 chains"),
        ("0 divergences", "0 divergences", "9 divergences"),
        ("1.73\n  for x[1]", "2.1 for\n  x[0]", "1.73\n  for y[1]"),
        ("1.733  !", "2.5  !", "1.733"),
    ],
)
def test_the_comparison_allows_chance_and_no_more(old, by_chance, wrong):
    assert differences(OUTPUT, OUTPUT.replace(old, by_chance)) == []
    assert differences(OUTPUT, OUTPUT.replace(old, wrong)) != []


def test_the_quoted_limits_on_r_hat_and_ess_are_those_of_the_check():
    rows = re.findall(r"^\| \d+ × .*", prose(ROOT / "docs/diagnostics.md"), re.M)
    assert rows
    for row in rows:
        numbers = re.findall(r"[\d.]+", row.replace(",", ""))
        limits = limits_for(*map(int, numbers[:3]))
        assert numbers[3:] == [f"{limits[0]:.3f}", f"{limits[1]:.0f}", f"{limits[2]:.0f}"]


def test_the_reference_is_up_to_date_and_has_every_public_name():
    text = reference.PAGE.read_text("utf-8")
    assert text == reference.page(), "Run `python -m docs.scripts.reference`."
    missing = {name for name in hj.__all__ if not re.search(rf"hj\.{name}\b|### {name}\n", text)}
    assert not missing


@every_page
def test_links_lead_to_a_page_and_a_heading(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", prose(target).lower(), re.M)
            assert anchor in ["-".join(re.sub(r"[^\w -]", "", h).split()) for h in headings]


@every_page
def test_the_files_commands_and_names_that_a_page_mentions_exist(page):
    text, makefile = page.read_text("utf-8"), (ROOT / "Makefile").read_text("utf-8")
    for path in re.findall(r"`([\w.-]+/[\w./-]*)`", prose(page)):
        assert path == "site/" or (ROOT / path).exists() or (ROOT / "homjax" / path).exists(), path
    for name, path in re.findall(r"`(\w+)` (?:in|of)\s+`([\w/]+/\w+\.py)`", text):
        file = ROOT / path if (ROOT / path).exists() else ROOT / "homjax" / path
        assert re.search(rf"\b{name}\b", file.read_text("utf-8")), (name, path)
    for target in re.findall(r"`make ([a-z-]+)", text):
        assert f"\n{target}:" in makefile
    for name in re.findall(r"\bhj\.(\w+)", text):
        assert name in hj.__all__


@every_page
def test_tables_are_filled(page):
    assert not re.search(r"<!-- table: \S+ -->\s*<!-- end -->", prose(page))
