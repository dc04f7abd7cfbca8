"""Reports and plots of awkward labels, pages and options."""

import io
import xml.etree.ElementTree as ET

import numpy as np
import pytest
from matplotlib import pyplot

import survform as sf

Y = "Surv(time, status) ~ "


@pytest.fixture
def awkward(veteran):
    """A vertical tab is what Excel and Word write for a line break in a cell."""
    return veteran.assign(arm=np.where(veteran["trt"] == 1, "a\x0bb", "c\x01"))


@pytest.mark.parametrize(
    "plot",
    [
        lambda d: sf.survfit(Y + "arm", d).plot(at_risk=True),
        lambda d: sf.coxph(Y + "arm + age", d).plot_forest(),
        lambda d: sf.coxph(Y + "arm + age", d).plot_nomogram(times=[90]),
        lambda d: sf.subgroups(sf.coxph(Y + "prior", d), "prior", "arm").plot(),
    ],
)
@pytest.mark.filterwarnings("error:Glyph")
def test_a_control_character_leaves_svg_well_formed(plot, awkward):
    figure, file = plot(awkward).figure, io.BytesIO()
    figure.savefig(file, format="svg")
    pyplot.close(figure)
    assert ET.fromstring(file.getvalue()).tag.endswith("svg")


@pytest.mark.parametrize("form", ["text", "html", "latex", "markdown", "csv"])
def test_no_format_holds_a_control_character(form, awkward):
    text = getattr(sf.coxph(Y + "arm", awkward).summary(), f"as_{form}")()
    assert not {"\x0b", "\x01"} & set(text)


def test_a_refused_plot_leaves_no_figure_open(veteran):
    before = pyplot.get_fignums()
    with pytest.raises(sf.OptionError, match="colors"):
        sf.survfit(Y + "trt", veteran).plot(colors="nope")
    assert pyplot.get_fignums() == before


def test_a_document_need_not_state_its_page_size(veteran):
    document = pytest.importorskip("docx").Document()
    page = document.sections[-1]
    page.page_width = page.page_height = page.left_margin = page.right_margin = None
    sf.survival_table(Y + "trt", veteran).to_docx(document)
    assert len(document.tables) == 1


def test_a_wide_word_table_is_continued_in_legible_type(veteran):
    document = pytest.importorskip("docx").Document()
    table = sf.compare(*[sf.coxph(Y + "trt" + more, veteran) for more in ["", "+age"] * 3])
    table.to_docx(document)
    cells = [cell for part in document.tables for row in part.rows for cell in row.cells]
    assert min(cell.paragraphs[0].runs[0].font.size.pt for cell in cells) >= 7
    headings = [cell.text for part in document.tables for cell in part.rows[0].cells[1:]]
    assert headings == table.summary().blocks[0].header[1:]
