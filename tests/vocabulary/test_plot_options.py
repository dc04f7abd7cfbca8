"""Every plot takes the same options, and they do the same."""

import inspect
import warnings
from functools import cache, partial
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.text import Text

import survform as sf
from tests.vocabulary.members import public_functions

Y = "Surv(rfstime, status) ~ "
SHARED = {"ax", "title", "xlabel", "ylabel", "xlim", "ylim", "figsize", "labels"}
AXES = {"xlabel", "ylabel", "xlim", "ylim"}
# The options that have no meaning: a diagram has no axes, and the weights have no variable to name.
LACKS = {"statefig": AXES, "plot_nomogram": AXES, "plot_weights": {"labels"}}
MENO = {"meno": ("Menopause", {0: "Pre", 1: "Post"})}
MODEL = {"coxph": "Renamed"}


@cache
def study():
    data = sf.datasets.load("gbsg")[::4]
    data = data.assign(cause=data["status"] * (1 + data["hormon"]))
    fit = sf.coxph(Y + "hormon + factor(meno) + age", data)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sf.SurvformWarning)  # the scores are optimistic
        scores = sf.assess(fit, 1000)
    return SimpleNamespace(data=data, fit=fit, curves=sf.survfit(Y + "meno", data), scores=scores)


def weighted_over_time():
    weights = sf.Propensity("transplant ~ age", varying=True)
    heart = sf.datasets.load("heart")
    return sf.coxph("Surv(start, stop, event) ~ transplant", heart, id="id", weights=weights)


def expected(data):
    rates = sf.RateTable({"age": [0, 60], "rate": [0.01, 0.05]}, year=None)
    return sf.survexp("rfstime ~ meno", data, ratetable=rates)


def entry(result, labels=MENO, shows=("Menopause", "Post"), timed=False, **options):
    """How to make a result, the `labels` to give its plot, and the words that it then `shows`."""
    return SimpleNamespace(result=result, labels=labels, shows=shows, timed=timed, options=options)


PLOTS = {
    "CurveResult.plot": entry(lambda s: s.curves, timed=True),
    "CurveResult.plot_comparison": entry(
        lambda s: s.curves, shows=["Post vs Pre"], timed=True, measure="risk"
    ),
    "ExpectedSurvival.plot": entry(lambda s: expected(s.data), timed=True),
    "RegressionResults.plot_forest": entry(lambda s: s.fit),
    "RegressionResults.plot_terms": entry(lambda s: s.fit, terms="factor(meno)"),
    "RegressionResults.plot_residuals": entry(lambda s: s.fit, against="factor(meno)"),
    "RegressionResults.plot_fit": entry(lambda s: s.fit, shows=["Post"], timed=True, by="meno"),
    "RegressionResults.plot_nomogram": entry(lambda s: s.fit, timed=True, times=1000),
    "RegressionResults.plot_coefficients": entry(
        lambda s: sf.coxph(Y + "tvc(meno, breaks = 900)", s.data), shows=["Menopause"], timed=True
    ),
    "CoxResults.plot_baseline_ratio": entry(
        lambda s: sf.coxph(Y + "age + strata(meno)", s.data), timed=True
    ),
    "MixedCoxResults.plot_random_effects": entry(
        lambda s: sf.coxme(Y + "age + (1 | meno)", s.data, vfixed=0.5)
    ),
    "WithWeightPlot.plot_weights": entry(lambda s: weighted_over_time(), None, [], timed=True),
    "RegularizationPath.plot": entry(
        lambda s: s.fit.update(". ~ nodes + factor(meno)").model.regularization_path(
            [0.002, 0.001], folds=2
        )
    ),
    "ContrastResults.plot": entry(lambda s: s.fit.contrast("meno")),
    "ProportionalHazardsTest.plot": entry(
        lambda s: sf.cox_zph(s.fit, transform="identity"),
        shows=["Menopause"],
        timed=True,
        terms="factor(meno)",
    ),
    "PublicationTable.plot": entry(lambda s: sf.regression_table(s.fit)),
    "Subgroups.plot": entry(
        lambda s: sf.subgroups(sf.coxph(Y + "hormon", s.data), "hormon", "meno")
    ),
    "DistributionRanking.plot": entry(
        lambda s: sf.rank_distributions(Y + "meno", s.data, dists=["weibull", "lognormal"]),
        shows=["Post"],
        timed=True,
    ),
    "Balance.plot": entry(lambda s: sf.Propensity("hormon ~ factor(meno)").balance(s.data)),
    "Balance.plot_overlap": entry(
        lambda s: sf.Propensity("meno ~ size").balance(s.data), shows=["Post"]
    ),
    "Assessment.plot": entry(lambda s: s.scores, MODEL, ["Renamed"], True, measure="brier"),
    "Assessment.plot_roc": entry(lambda s: s.scores, MODEL, ["Renamed"], True),
    "Assessment.plot_calibration": entry(lambda s: s.scores, MODEL, [], True),
    "Assessment.plot_net_benefit": entry(lambda s: s.scores, MODEL, ["Renamed"], True),
    "statefig": entry(
        lambda s: sf,
        {1: "Relapse"},
        ["Relapse"],
        connect=pd.DataFrame({"1": [5]}, index=["0"]),
    ),
}
FORESTS = {"RegressionResults.plot_forest", "PublicationTable.plot", "Subgroups.plot"}
FORESTS |= {"ContrastResults.plot"}


def is_plot(function):
    """Whether a function draws, and does not merely refuse or pass its arguments on."""
    return "ax" in inspect.signature(function).parameters or (
        function.__name__.startswith("plot") and function.__name__ != "plot_terms"
    )


EVERY_PLOT = {f.__qualname__: f for f in public_functions() if is_plot(f)}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@cache
def plot_method(name):
    case = PLOTS[name]
    return partial(getattr(case.result(study()), name.rpartition(".")[2]), **case.options)


def words(drawn):
    return " | ".join(text.get_text() for text in np.ravel(drawn)[0].figure.findobj(Text))


def test_no_plot_is_left_out_of_these_tests():
    assert set(EVERY_PLOT) == set(PLOTS)


@pytest.mark.parametrize("name", EVERY_PLOT)
def test_a_plot_declares_the_shared_options(name):
    function = EVERY_PLOT[name]
    lacking = SHARED - set(inspect.signature(function).parameters)
    assert lacking == LACKS.get(function.__name__, set())


@pytest.mark.parametrize("name", PLOTS)
def test_a_plot_honours_the_shared_options(name):
    case = PLOTS[name]
    method = name.rpartition(".")[2]
    xlim = (10, 1500) if case.timed and "Assessment.plot_" not in name else (0.25, 0.75)
    ylim = (0, 4) if name in FORESTS else (0.125, 0.875)
    options = {"title": "Figure 2", "xlabel": "Across", "ylabel": "Up", "figsize": (9, 6)}
    options |= {"xlim": xlim, "ylim": ylim}
    options = {key: value for key, value in options.items() if key not in LACKS.get(method, ())}
    drawn = plot_method(name)(**options)
    texts = [options[key] for key in ("title", "xlabel", "ylabel") if key in options]
    assert set(texts) <= set(words(drawn).split(" | "))
    ax = np.ravel(drawn)[0]
    assert tuple(ax.figure.get_size_inches()) == (9, 6)
    if "xlim" in options:
        assert ax.get_xlim() == pytest.approx(xlim)
    if "ylim" in options and name not in FORESTS:
        assert ax.get_ylim() == pytest.approx(ylim)


@pytest.mark.parametrize("name", PLOTS)
def test_a_plot_shows_the_labels_and_the_unit_of_time(name):
    case = PLOTS[name]
    options = {"labels": case.labels} if case.labels else {}
    wanted = list(case.shows)
    if case.timed:
        options["time_unit"] = "days"
        wanted.append("days")
    shown = words(plot_method(name)(**options))
    assert [text for text in wanted if text not in shown] == []


def test_ylim_of_a_forest_chooses_its_rows():
    shown = words(study().fit.plot_forest(ylim=(1, 3)))
    assert "meno" in shown and "hormon" not in shown and "age" not in shown


def test_xlim_is_in_time_on_a_transformed_axis():
    test = sf.cox_zph(study().fit, transform="log")
    times = test.time[[5, 30]]
    assert test.plot("age", xlim=times).get_xlim() == pytest.approx(np.log(times))


def test_several_panels_share_one_title_or_have_one_each():
    test = sf.cox_zph(study().fit)
    assert test.plot(["age", "hormon"], title="Both")[0].figure.get_suptitle() == "Both"
    assert [ax.get_title() for ax in test.plot(["age", "hormon"], title=["A", "B"])] == ["A", "B"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"figsize": (800, 600)}, "in inches"),
        ({"figsize": (7, 5), "ax": "any"}, "Remove one"),
        ({"title": ["A", "B"]}, "2 texts for 1 panel"),
        ({"ylim": (1, 0)}, "a lower and a higher"),
        ({"ylim": (0, 100), "percent": True}, "in probabilities"),
        ({"ylim": (2, None)}, "leaves nothing"),
        ({"time_unit": 30}, "must be a word"),
        ({"labels": {"meno": ("Pre", "Post")}}, "a dict of its levels"),
        ({"labels": {"meno": ("Menopause", {2: "Post"})}}, "meno=2"),
    ],
)
def test_a_wrong_option_is_refused_and_leaves_no_figure(options, message):
    with pytest.raises(sf.OptionError, match=message):
        study().curves.plot(**options)
    assert not pyplot.get_fignums()


def test_curves_of_mean_counts_take_the_options_and_refuse_a_cause():
    bladder = sf.datasets.load("bladder2")
    curves = sf.mean_cumulative("Surv(start, stop, event) ~ rx", bladder, id="id")
    assert curves.plot(time_unit="months").get_xlabel() == "Time (months)"
    with pytest.raises(sf.OptionError, match="takes no cause="):
        curves.plot(cause=1)


def test_a_plot_without_times_refuses_their_unit():
    with pytest.raises(sf.OptionError, match="shows no times"):
        study().fit.plot_residuals(time_unit="days")
