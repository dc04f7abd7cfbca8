import io

import numpy as np
import pytest
from matplotlib import pyplot

import survform as sf
from tests.report.gallery import FIGURES
from tests.report.overlaps import faults

IN_EVERY_FORM = ("three_long_names", "beside_a_forest", "splines_and_interactions")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.mark.parametrize("name", FIGURES)
def test_no_text_overlaps_or_leaves_the_canvas(name):
    figure, turn = FIGURES[name](), list(FIGURES).index(name) % 3
    forms = ["png", "pdf", "svg"]
    for form in forms if name in IN_EVERY_FORM else [forms[turn]]:
        assert faults(figure, form) == [], form


def test_the_check_finds_each_fault():
    figure, (left, _) = pyplot.subplots(1, 2)
    for x, text in [(0.5, "one"), (0.52, "two"), (1.6, "stray"), (-0.4, "outside")]:
        left.text(x, 0.3, text)
    assert faults(figure) == [
        "'outside' leaves the canvas",
        "'one' overlaps 'two'",
        "'stray' is in another plot",
    ]


def test_a_million_rows_make_a_small_pdf():
    random, n = np.random.default_rng(0), 1_000_000
    data = {"t": random.exponential(size=n), "d": random.random(n) < 0.7, "g": np.arange(n) % 2}
    curves, saved = sf.survfit("Surv(t, d) ~ g", data), io.BytesIO()
    ax = curves.plot(censor=True)
    ax.figure.savefig(saved, format="pdf")
    assert saved.tell() < 1e6 and b"/Subtype /Image" not in saved.getvalue()
    time, drawn = next(line for line in ax.lines if line.get_gid() == "curve").get_data()
    whole = curves.to_frame().query("group == 'g=0'")
    shown = drawn[np.searchsorted(time, whole["time"], "right") - 1]
    assert np.abs(shown - whole["survival"]).max() < 1e-3 and time[-1] == whole["time"].max()
