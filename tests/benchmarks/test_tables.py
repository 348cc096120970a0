import pytest

from benchmarks.tables import markdown, replace_table


def test_markdown_escapes_bars_and_rejects_ragged_rows():
    assert markdown(["a", "b"], [[1, "|x|"]]) == "| a | b |\n|---|---|\n| 1 | \\|x\\| |"
    with pytest.raises(ValueError, match="2 cells"):
        markdown(["a", "b"], [[1]])


def test_only_the_named_table_is_replaced(tmp_path):
    page = tmp_path / "page.md"
    other = "<!-- table: ab -->\nkept\n<!-- end -->\n"
    page.write_text(f"{other}<!-- table: a -->\nold\n<!-- end -->\n{other}")
    for _ in range(2):
        replace_table(page, "a", r"new \1")
    assert page.read_text() == f"{other}<!-- table: a -->\n\nnew \\1\n\n<!-- end -->\n{other}"


def test_a_missing_end_does_not_swallow_the_next_table(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("<!-- table: a -->\nprose\n<!-- table: b -->\n<!-- end -->")
    with pytest.raises(ValueError, match="no table 'a'"):
        replace_table(page, "a", "new")
