"""What the options of `plot` draw, against counts and formulas worked out from the rows."""

import zipfile

import pandas as pd
import pytest
from cycler import cycler
from matplotlib import colors, pyplot, rc_context

import survform as sf
from survform.curves.labels import label_parts
from tests.support import close, frozen

Y = "Surv(time, status) ~ "
SIX = {"time": [1, 2, 3, 4, 5, 6], "status": [1, 2, 1, 0, 2, 0]}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def lines(ax, gid="curve"):
    return [line for line in ax.lines if line.get_gid() == gid]


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def looks(drawn):
    return [(colors.to_hex(line.get_color()), line.get_linestyle()) for line in drawn]


def test_looks_carry_through_bands_legend_and_table(lung):
    ax = sf.survfit(Y + "sex", lung).plot(colors={1: "red", "sex=2": "blue"}, linestyles=[":", "-"])
    want, below = [("#ff0000", ":"), ("#0000ff", "-")], ax.figure.axes[1]
    assert looks(lines(ax)) == looks(ax.get_legend().get_lines()) == looks(below.lines) == want
    assert [colors.to_hex(c.get_facecolor()[0]) for c in ax.collections] == ["#ff0000", "#0000ff"]
    assert [label.get_color() for label in below.get_yticklabels()] == ["red", "blue"]


def test_property_cycles_are_followed(lung):
    curves, want = sf.survfit(Y + "sex", lung), [("#008000", "-."), ("#000000", ":")]
    cycle = cycler(color=["green", "black"], linestyle=["-.", ":"])
    with rc_context({"axes.prop_cycle": cycle}):
        assert looks(lines(curves.plot())) == want
    _, ax = pyplot.subplots()
    ax.set_prop_cycle(cycle)
    assert looks(lines(curves.plot(ax=ax))) == want


def test_groups_have_colours_and_causes_dashes(mgus2):
    curves = sf.cuminc("Surv(etime, cause) ~ sex", mgus2)
    ax = curves.plot(colors=["red", "blue"], pvalue=True)
    assert looks(lines(ax)) == [(c, dash) for dash in ("-", "--") for c in ("#ff0000", "#0000ff")]
    assert f"cause 1: p = {frozen('reports')['causes']['pvalue'][0]:.3f}" in ax.texts[0].get_text()
    assert len(set(looks(lines(curves.plot(colors="black"))))) == 4


@pytest.mark.parametrize(
    ("function", "status"),
    [(sf.survfit, "cause > 0"), (sf.cuminc, "cause"), (sf.survfit, "C(cause)")],
)
def test_tables_count_the_rows(function, status, mgus2):
    times, tables = [0, 60, 200.5], ["n_risk", "n_event", "n_censor"]
    by_then, groups = [mgus2.etime <= t for t in times], [mgus2.sex == s for s in "FM"]
    masks = [
        [mgus2.etime >= t for t in times],
        [done & (mgus2.cause > 0) for done in by_then],
        [done & (mgus2.cause == 0) for done in by_then],
    ]
    curves = function(f"Surv(etime, {status}) ~ sex", mgus2)
    ax = curves.plot(table=tables, breaks=times, ci=False)
    assert ax.get_xticks().tolist() == times
    for below, by_time in zip(ax.figure.axes[1:], masks, strict=True):
        want = [str((mask & group).sum()) for group in groups for mask in by_time]
        assert [text.get_text() for text in below.texts] == want


def test_each_panel_has_its_own_test(veteran):
    curves = sf.survfit(Y + "factor(prior) + trt", veteran)
    panels = curves.plot(by="prior", pvalue=True, labels=["Standard", "Test"])
    for ax, prior in zip(panels, (0, 10), strict=True):
        test = sf.survdiff(Y + "trt", veteran[veteran.prior == prior])
        assert ax.get_title() == f"prior={prior}"
        assert f"{test.pvalue:.3f}" in ax.texts[0].get_text()
    assert looks(lines(panels[0])) == looks(lines(panels[1]))
    assert legend(panels[0]) == ["Standard", "Test"]


def test_labels_whose_parts_were_not_saved_are_read_back_into_variables():
    label = "cut(age, breaks = 3)=(0, 50], x >= 1=True, g=a, b"
    parts = [("cut(age, breaks = 3)", "(0, 50]"), ("x >= 1", "True"), ("g", "a, b")]
    assert label_parts([label], None) == [tuple(parts)]
    assert label_parts(["Ann, s=1", "Bo, s=2"], None)[1] == (("", "Bo"), ("s", "2"))


def test_predicted_curves_are_named_by_what_differs(lung, tmp_path):
    new = pd.DataFrame({"age": [51.25, 70], "sex": 1, "unused": [1, 2]}, index=[90417, 90418])
    fit = sf.coxph(Y + "age + sex", lung)
    curves = fit.survfit(new)
    assert legend(curves.plot()) == ["age=51.25", "age=70"]
    assert curves.at(100)["group"].tolist() == ["90417", "90418"]
    assert legend(fit.survfit(new.set_axis(["Ann", "Bo"])).plot(ci=False)) == ["Ann", "Bo"]
    path = tmp_path / "curves"
    curves.save(path, rows=False)
    with zipfile.ZipFile(path) as file:
        (document,) = (file.read(name) for name in file.namelist() if name.endswith(".json"))
    assert b'"90417"' not in document and b"age=51.25" not in document
    assert legend(sf.load(path).plot(ci=False)) == ["0", "1"]


def test_conditional_probability_is_incidence_among_those_free_of_other_causes():
    # F1 / (1 - F2), by hand: F1 is 1/6 from time 1 and 1/3 from 3; F2 is 1/6 from 2, 5/12 from 5.
    curves = sf.cuminc("Surv(time, status) ~ 1", SIX)
    (line,) = lines(curves.plot(fun="conditional", states=1))
    close(line.get_ydata(), [0, 1 / 6, 1 / 5, 2 / 5, 2 / 5, 4 / 7, 4 / 7])
    close(curves.at([2, 5], cause=2)["incidence"], [1 / 6, 5 / 12])


def test_an_exponential_tail_goes_through_the_last_estimate():
    # By hand, S(6) = 1/4.
    curves = sf.survfit("Surv(time, status > 0) ~ 1", SIX)
    time, tail = lines(curves.plot(tail="exponential", xlim=(0, 12)), "tail")[0].get_data()
    close(tail, 0.25 ** (time / 6))


def test_the_shaded_band_is_the_tabulated_one(lung):
    curves = sf.survfit(Y + "1", lung)
    band = {"t_lower": 100, "t_upper": 600, "conf_type": "log"}
    drawn = curves.plot(ci=band).collections[0].get_paths()[0].get_extents()
    table = curves.bands(**band)
    close(drawn.get_points(), [100, table["lower"][:-1].min(), 600, table["upper"].max()])


def test_an_exponential_hazard_is_deaths_over_time_at_risk(lung):
    fitted = sf.survreg(Y + "1", lung, dist="exponential").survfit()
    close(lines(fitted.plot(fun="hazard"))[0].get_ydata(), [165 / lung.time.sum()] * 201, 1e-6)


def test_baseline_ratio_is_that_of_nelson_aalen(lung):
    fit = sf.coxph(Y + "strata(sex)", lung, ties="breslow")
    time, drawn = lines(fit.plot_baseline_ratio())[0].get_data()
    men, women = sf.survfit(Y + "sex", lung).at(time[20])["cumhaz"]
    close(drawn[20], women / men)


@pytest.mark.parametrize(
    "options",
    [
        {"colors": ["red"]},
        {"colors": "reddish"},
        {"linestyles": {"sex=3": ":"}},
        {"labels": {"age": "Age"}},
        {"labels": ["a", "a"]},
        {"percent": True, "fun": "cumhaz"},
        {"by": "age"},
        {"states": 1},
        {"bandwidth": 30},
        {"table": "n_risk", "at_risk": False},
        {"ci": {"from": 3}},
        {"xlim": (5, 1)},
        {"legend": "outside"},
    ],
    ids=str,
)
def test_what_cannot_be_honoured_is_refused(lung, options):
    with pytest.raises(sf.OptionError):
        sf.survfit(Y + "sex", lung).plot(**options)


def test_statefig_has_the_layout_of_r():
    connect = pd.DataFrame([[0, 1, 1], [0, 0, 1], [0, 0, 0]], list("abc"), list("abc"))
    places = [text.get_position() for text in sf.statefig([1, 2], connect).texts]
    close(places, [0.25, 0.5, 0.75, 0.75, 0.75, 0.25])
    places = [text.get_position() for text in sf.statefig([[1], [2]], connect).texts]
    close(places, [0.5, 0.75, 0.25, 0.25, 0.75, 0.25])
