"""The manual's code and the examples run, and its links lead somewhere."""

import re
import runpy
from pathlib import Path

import pytest
from matplotlib import pyplot

from docs import redraw

ROOT = Path(__file__).parents[2]


def words(text):
    """Without the spacing, which varies with pandas, and with rounding error taken as zero."""
    return re.sub(r"-?[\d.]+e-1[4-9]\b|-(?=0\.0+\b)", "", text).split()


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    pyplot.close("all")


@pytest.mark.parametrize("page", redraw.PAGES, ids=lambda path: path.name)
def test_a_page_shows_what_its_code_prints_and_its_links_exist(page):
    text, now = page.read_text("utf-8"), redraw.refreshed(page)
    assert words(text) == words(now), f"run: python docs/redraw.py {page.relative_to(ROOT)}"
    for target in re.findall(r"\]\((?!http)([\w./-]+\.\w+)[#)]", text):
        assert (page.parent / target).exists(), target


@pytest.mark.parametrize("page", redraw.PAGES, ids=lambda path: path.name)
def test_a_page_prints_a_warning_only_where_its_text_speaks_of_one(page):
    text = page.read_text("utf-8")
    for block in redraw.BLOCK.finditer(text):
        if "\nWarning: " in block[0]:
            before = text[: block.start()].rstrip().rpartition("\n\n")[2]
            after = text[block.end() :].lstrip().partition("\n\n")[0]
            assert "warn" in (before + after).lower(), block["code"]


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
@pytest.mark.filterwarnings("error::survform.SurvformWarning")
def test_an_example_runs_without_a_warning_and_prints(script, capsys):
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out
