import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import survform as sf
from tests.support import close

Y = "Surv(time, status) ~ "


@pytest.fixture(autouse=True)
def draw_and_close():
    style = dict(matplotlib.rcParams)
    yield
    for number in pyplot.get_fignums():
        pyplot.figure(number).canvas.draw()
    pyplot.close("all")
    assert dict(matplotlib.rcParams) == style


def drawn(ax):
    return [line.get_xydata() for line in ax.lines if line.get_gid() == "curve"]


@pytest.mark.parametrize(
    ("fun", "heights"),
    [(None, [1, 0.75, 0.75, 0.375, 0.375]), ("event", [0, 0.25, 0.25, 0.625, 0.625])],
)
def test_curve_is_the_product_limit(fun, heights):
    # By hand: 3/4 survive time 1, and half of those at risk survive time 3.
    data = {"time": [1, 2, 3, 4], "status": [1, 0, 1, 0]}
    (line,) = drawn(sf.survfit(Y + "1", data).plot(fun=fun))
    close(line.T, [[0, 1, 2, 3, 4], heights])


def test_numbers_at_risk_sit_under_their_ticks(lung):
    _, given = pyplot.subplots()
    ax = sf.survfit(Y + "sex", lung).plot(ax=given, xlim=(0, 700))
    below = ax.figure.axes[1]
    ax.figure.canvas.draw()
    assert ax is given and len(below.texts) == 2 * len(ax.get_xticks())
    for text in below.texts:
        time, row = text.get_position()
        assert int(text.get_text()) == ((lung.time >= time) & (lung.sex == row + 1)).sum()
        close(*(panel.transData.transform((time, 0))[0] for panel in (ax, below)))


@pytest.mark.parametrize("closed", ["TRUE", "FALSE"])
def test_pvalue_is_the_log_rank_test(heart, closed):
    formula = f"Surv(start, stop, event, closed={closed}) ~ surgery"
    curves, test = sf.survfit(formula, heart), sf.survdiff(formula, heart)
    close(curves._logrank_pvalue(), test.pvalue)
    assert f"{test.pvalue:.3f}" in curves.plot(pvalue=True).texts[0].get_text()


def test_users_text_is_not_mathtext(veteran):
    names = ["$x^{$", "_hidden", "50%_&$x^{", r"a\$b$"]
    data = veteran.assign(g=veteran.celltype.cat.rename_categories(names))
    assert len(sf.survfit(Y + "g", data).plot(labels=names).get_legend().get_texts()) == 4
    fit = sf.coxph(Y + "g + `$a^{$`", data.rename(columns={"age": "$a^{$"}))
    fit.plot_forest(), fit.plot_terms(), fit.plot_fit("g"), fit.plot_residuals("dfbeta")


def test_stacked_states_fill_the_panel(mgus2):
    states = sf.survfit("Surv(etime, factor(cause)) ~ sex", mgus2)
    panels = states.plot(stacked=True, states=states.states)
    top = panels[0].collections[-1].get_paths()[0].vertices[:, 1].max()
    close([len(panels), top], [2, 1])


@pytest.mark.parametrize("function", [sf.cuminc, sf.survfit])
def test_those_at_risk_of_competing_causes_are_those_still_followed(function, mgus2):
    times = [0, 61.5, 120, 500]
    want = [[((mgus2.etime >= t) & (mgus2.sex == s)).sum() for t in times] for s in "FM"]
    curves = function("Surv(etime, factor(cause)) ~ sex", mgus2)
    close(curves.at_risk(times), want)
    assert curves.plot(at_risk=True).figure.axes[1].texts[0].get_text() == str(want[0][0])


def test_boxes_mark_where_an_interval_censored_curve_is_unknown():
    # The intervals do not overlap, so Turnbull's estimate puts 2/3 in (0, 4] and 1/3 in (5, 8].
    data = {"l": [0, 0, 5], "r": [4, 4, 8]}
    ax = sf.survfit("Surv(l, r, type='interval2') ~ 1", data).plot(ci=False)
    boxes = [path.get_extents().get_points() for path in ax.collections[-1].get_paths()]
    close(boxes, [[0, 1 / 3, 4, 1], [5, 0, 8, 1 / 3]], atol=1e-6)


def test_forest_shows_each_level(veteran):
    fit = sf.coxph(Y + "celltype + karno", veteran)
    squares = [line.get_xdata()[0] for line in fit.plot_forest().lines if line.get_marker() == "s"]
    close(squares, [1, *np.exp(fit.params)])


def test_term_curve_is_the_prediction(veteran):
    fit = sf.coxph(Y + "ns(karno, 3) + age", veteran)
    karno, effect = drawn(fit.plot_terms("ns(karno, 3)"))[0].T
    close(effect, fit.predict(pd.DataFrame({"karno": karno, "age": 0}), "terms").iloc[:, 0])


def test_schoenfeld_residuals_go_against_their_times(veteran):
    fit = sf.coxph(Y + "karno + strata(celltype)", veteran)
    residuals = fit.residuals("scaledsch")
    points = fit.plot_residuals("scaledsch").lines[0].get_xydata()
    close(points.T, [veteran.time[residuals.index], residuals["karno"]])


def test_plots_of_competing_risks_are_of_one_cause(bmt):
    points = sf.crr("Surv(t2, cause) ~ z1", bmt).plot_residuals("schoenfeld").lines[0].get_xdata()
    close(points, np.sort(bmt.t2[bmt.cause == 1]))
    with pytest.raises(sf.OptionError, match="transition"):
        sf.coxph("Surv(t2, factor(cause)) ~ z1", bmt).plot_terms()


REGRESSIONS = {
    **dict.fromkeys(["coxph", "survreg", "crr", "addreg", "aftreg", "transreg", "discretereg"], {}),
    **{"aareg": {}, "mrlreg": {}, "rmstreg": {"tau": 200}, "crq": {"quantiles": [0.25, 0.5]}},
}


@pytest.mark.filterwarnings("ignore::survform.SurvformWarning")
@pytest.mark.parametrize("function", REGRESSIONS)
def test_every_regression_plots_or_says_why_not(function, veteran):
    fit, made = (
        getattr(sf, function)(Y + "karno + factor(trt)", veteran, **REGRESSIONS[function]),
        0,
    )
    for name in ("plot_forest", "plot_terms", "plot_residuals", "plot_fit", "plot_coefficients"):
        try:
            made += np.ravel(getattr(fit, name)())[0].has_data()
        except sf.OptionError:
            continue
    assert made >= 3
