"""Every result gives its numbers, shows itself and chooses a cause in the same words."""

import inspect

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import survform as sf
from survform.report.convertible import Displayed
from survform.sklearn import SurvivalEstimator
from tests.vocabulary.members import public_functions, result_classes

Y = "Surv(time, status) ~ "
CAUSES = "Surv(t2, factor(cause)) ~ "
BMT = sf.datasets.load("bmt")
LUNG = sf.datasets.load("lung")
SEX = {"sex": ("Sex", {1: "Men", 2: "Women"})}
# Classes that only lend methods to others, and are never a result themselves.
PARTS = {
    "Result",
    "WithWeightPlot",
    "CurveResult",
    "WithRowInfluence",
    "StateResult",
    "StateTables",
}


def test_every_result_has_to_frame_which_needs_no_argument():
    lacking = {cls.__name__ for cls in result_classes() if "to_frame" not in dir(cls)}
    assert lacking <= PARTS
    methods = [f for f in public_functions() if f.__name__ == "to_frame"]
    options = [p for f in methods for p in list(inspect.signature(f).parameters.values())[1:]]
    assert all(option.default is not option.empty for option in options)


def test_no_result_has_a_display_of_its_own():
    displays = ("_repr_html_", "_repr_latex_", "_repr_markdown_")
    pairs = [(cls, name) for cls in result_classes() for name in displays]
    assert [pair for pair in pairs if getattr(*pair) is not getattr(Displayed, pair[1])] == []


def test_whatever_chooses_a_cause_or_a_state_takes_cause():
    signatures = {f.__qualname__: set(inspect.signature(f).parameters) for f in public_functions()}
    del signatures["illness_death"]  # its states= names the states that it makes
    others = {"state", "states", "etype", "causes", "failcode"}
    assert [name for name, has in signatures.items() if has & others and "cause" not in has] == []


@pytest.mark.parametrize(
    "shown",
    [lambda fit: fit, lambda fit: fit.summary(), lambda fit: fit.drop1(), sf.regression_table],
)
def test_results_and_summaries_show_in_latex_and_markdown(shown):
    result = shown(sf.coxph(Y + "age + sex", LUNG))
    assert r"\begin{tabular}" in result._repr_latex_() and "| age |" in result._repr_markdown_()


def test_to_frame_holds_the_numbers_of_the_result():
    fit = sf.coxph(Y + "age + sex", LUNG)
    pd.testing.assert_frame_equal(fit.to_frame(0.1), fit.summary_frame(0.1))
    test = fit.lr_test()
    assert test.to_frame().iloc[0].tolist() == [test.statistic, 2, test.pvalue]
    assert type(fit.drop1().to_frame()) is pd.DataFrame


def plotted(**cause):
    ax = sf.cuminc(CAUSES + "1", BMT).plot(**cause)
    pyplot.close(ax.figure)
    return next(line for line in ax.lines if line.get_gid() == "curve").get_xydata()


def predicted(**cause):
    return sf.coxph(CAUSES + "z1", BMT).predict(BMT[:2], "probability", times=300, **cause)


@pytest.mark.parametrize(
    ("earlier", "call"),
    [
        ("states", plotted),
        ("state", predicted),
        ("state", lambda **cause: sf.survfit(CAUSES + "1", BMT).at(300, **cause)),
        ("etype", lambda **cause: sf.finegray(CAUSES + "z1", BMT, **cause)),
    ],
)
def test_cause_is_given_as_the_data_has_it_and_replaces_the_earlier_spelling(earlier, call):
    assert pd.DataFrame(call(cause=np.float64(2))).equals(pd.DataFrame(call(**{earlier: "2"})))
    with pytest.raises(sf.OptionError, match="Give only cause="):
        call(cause=2, **{earlier: 2})


def test_the_formatted_frame_has_the_printed_cells_under_distinct_headings():
    table = sf.regression_table(sf.coxph(Y + "age + factor(sex)", LUNG), univariable=True)
    cells = table.to_frame(formatted=True)
    assert cells.columns.is_unique and "Multivariable p" in cells
    printed = [line.split() for line in table.as_text().splitlines()[2 : 2 + len(cells)]]
    assert [" ".join(row).split() for row in cells.to_numpy()] == printed


def test_a_survival_table_shows_the_labels_and_the_unit():
    table = sf.survival_table(Y + "sex", LUNG, times=[1, 365], labels=SEX, time_unit="days")
    cells = table.to_frame(formatted=True)
    assert list(cells) == ["Sex", "Men", "Women"]
    rows = ["Median, days (95% CI)", "Survival at 1 day, % (95% CI)"]
    assert cells["Sex"][3:6].tolist() == [*rows, "Survival at 365 days, % (95% CI)"]


def test_a_number_with_two_named_values_is_shown_as_their_contrast():
    table = sf.regression_table(sf.coxph(Y + "sex", LUNG), labels=SEX)
    assert table.to_frame(formatted=True)["Term"].tolist() == ["Sex (Women vs Men)"]


def test_causes_are_named_as_the_levels_of_a_variable_are():
    labels = {"cause": {1: "Relapse", 2: "Death"}}
    assert "Relapse" in sf.survival_table(CAUSES + "group", BMT, labels=labels).as_text()


def test_levels_are_named_in_every_transition():
    fit = sf.coxph(CAUSES + "factor(group)", BMT)
    table = sf.regression_table(fit, labels={"group": {1: "ALL", 2: "Low", 3: "High"}})
    assert table.as_text().count("High") == 2


class Stream:
    """An Arrow stream that, like a database cursor, has rows only the first time."""

    def __init__(self, table):
        self.reader = pytest.importorskip("pyarrow").table(table).to_reader()

    def __arrow_c_stream__(self, requested_schema=None):
        return self.reader.__arrow_c_stream__(requested_schema)


class Query:
    def __init__(self, table):
        self.table = table

    def to_pandas(self):
        return self.table


@pytest.mark.parametrize("wrap", [Stream, Query])
@pytest.mark.parametrize(
    "call",
    [
        lambda data: sf.coxph("Surv(t2, d3) ~ z1", data),
        lambda data: sf.survival_table("Surv(t2, cause) ~ group", data=data),
        lambda data: sf.coxph("Surv(t2, d3) ~ z1", BMT).survfit(data),
    ],
)
def test_a_stream_or_a_query_gives_the_numbers_of_its_table(wrap, call):
    rows = BMT[::4].reset_index(drop=True)
    pd.testing.assert_frame_equal(call(wrap(rows)).to_frame(), call(rows).to_frame())


def test_one_column_is_not_taken_for_a_table():
    with pytest.raises(sf.DataError, match="not a table"):
        sf.coxph(Y + "age", pytest.importorskip("pyarrow").chunked_array([[1, 2]]))


@pytest.mark.parametrize("model", ["coxph", "survreg"])
def test_the_estimators_functions_of_time_are_its_predictions(model):
    x = LUNG[["age", "sex"]]
    estimator = SurvivalEstimator(model=model).fit(x, LUNG[["time", "status"]])
    times = np.array([400.5, 100, 250])
    survival = estimator.predict_survival(x[:3], times)
    np.testing.assert_allclose(
        [f(times) for f in estimator.predict_survival_function(x[:3])], survival
    )
    hazards = estimator.predict_cumulative_hazard_function(x[:3])
    np.testing.assert_allclose(
        [f(t) for f, t in zip(hazards, times, strict=True)], -np.log(np.diag(survival))
    )
    matrix = estimator.predict_cumulative_hazard_function(x[:3], return_array=True)
    np.testing.assert_allclose(matrix[1], hazards[1].y)
