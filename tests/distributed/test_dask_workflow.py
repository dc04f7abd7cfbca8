"""Each tool gives for a fit on Dask what it gives in memory, where it is checked against R."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import survform as sf
from survform.distributed import trend, workflow
from tests.distributed.samples import both, partitioned, same_fits, same_frames, table
from tests.support import close

DATA = table(400)
DATA["area"] = DATA["c"] % 5
DATA["size"] = 40 + 10 * DATA["area"]
SURVEY = sf.Survey("w", psu="c", strata="area")
FITS = {
    "distinct": ("Surv(exact, d) ~ x + g + gappy", {}),
    "heavy": ("Surv(month, d) ~ x + g + strata(z)", {"weights": "k"}),
    "late": ("Surv(start, stop, d) ~ x + g + offset(w) + cluster(c)", {"ties": "breslow"}),
    "survey": ("Surv(stop, d) ~ x + g + strata(z)", {"weights": SURVEY, "subset": "c > 10"}),
}
pytestmark = pytest.mark.filterwarnings("ignore:As in R", "ignore:Each .start, stop")


@pytest.fixture(scope="module", params=list(FITS))
def fits(request):
    formula, options = FITS[request.param]
    return both("coxph", formula, DATA, **options)


def same_rows(got, want):
    assert isinstance(got, dd.Series | dd.DataFrame)
    same_frames(pd.DataFrame(got.compute()), pd.DataFrame(want))


@pytest.mark.parametrize("kind", ["partial", "dfbetas", "scaledsch"])
def test_residuals_are_dask_collections(fits, kind):
    same_rows(*(fit.residuals(kind, weighted=True) for fit in fits))


@pytest.mark.parametrize("options", [{}, {"kind": "survival"}, {"kind": "rmst", "times": [2, 3]}])
def test_predictions_for_the_fitted_rows(fits, options):
    same_rows(*(fit.predict(**options) for fit in fits))


def test_influence(fits):
    same_rows(*(fit.influence() for fit in fits))


def test_new_data_may_be_partitioned_whatever_the_fit():
    got, want = both("coxph", "Surv(stop, d) ~ x + g + gappy", DATA)
    expected = want.get_prediction(DATA, "survival", [5, 10])
    same_rows(got.get_prediction(partitioned(DATA), "survival", [5, 10]), expected)
    same_rows(want.predict(partitioned(DATA)), want.predict(DATA))
    with pytest.raises(sf.OptionError, match="takes no times"):
        got.predict(partitioned(DATA), "lp", times=5)


def test_a_pooled_fit_predicts_for_partitions():
    tables = [DATA, DATA.assign(x=DATA["x"] + DATA["w"])]
    pooled = sf.pool([sf.coxph("Surv(stop, d) ~ x + g", table) for table in tables])
    same_rows(*(pooled.predict(data) for data in (partitioned(DATA), DATA)))
    same_rows(*(pooled.get_prediction(data, "survival", 5) for data in (partitioned(DATA), DATA)))


def test_parametric_residuals_and_predictions():
    fits = both("survreg", "Surv(stop, d) ~ x + g + strata(z)", DATA, weights=SURVEY)
    same_fits(*fits)
    same_rows(*(fit.residuals("ldcase") for fit in fits))
    same_rows(*(fit.influence() for fit in fits))
    same_rows(*(fit.get_prediction(kind="quantile") for fit in fits))


@pytest.mark.parametrize("transform", ["km", "rank"])
def test_proportional_hazards(fits, transform):
    got, want = (sf.cox_zph(fit, transform, robust=fit.model.robust) for fit in fits)
    same_frames(got.table, want.table)
    same_frames(got.residuals, want.residuals)
    close(got.transformed_time, want.transformed_time, 1e-10)


@pytest.mark.parametrize("transform", ["log", lambda t: pd.Series(t).rank().to_numpy()])
def test_the_plot_of_many_events_has_a_sample_of_them(transform, monkeypatch):
    monkeypatch.setattr(trend, "_PLOTTED", 50)
    fits = both("coxph", "Surv(stop, d) ~ x + g + strata(z)", DATA)
    got, want = (sf.cox_zph(fit, transform) for fit in fits)
    same_frames(got.table, want.table)
    same_frames(got.residuals, want.residuals.loc[got.residuals.index])
    assert 25 < len(got.time) < 100 and "drawn at random" in got.notes[0]


def test_adjusted_curves(fits):
    got, want = (fit.adjusted_curves("g", values=["a", "b"]) for fit in fits)
    same_frames(got.at([1, 2]), want.at([1, 2]))
    same_frames(*(pd.DataFrame(curves.compare("survival", 2)) for curves in (got, want)))


@pytest.mark.parametrize(
    "options", [{"baseline": "efron"}, {"baseline": "kalbfleisch-prentice"}, {"start_time": 2}]
)
def test_robust_curves(fits, options):
    same_frames(*(fit.survfit(DATA[:2], variance="robust", **options).at([2, 3]) for fit in fits))


def test_a_stratum_may_be_the_group_and_the_curves_are_saved():
    fits = both("coxph", "Surv(month, d) ~ x + strata(z)", DATA)
    got, want = (fit.adjusted_curves("z", variance="robust") for fit in fits)
    same_frames(pickle.loads(pickle.dumps(got)).to_frame(), want.to_frame())
    same_frames(*(fit.adjusted_curves().at(2) for fit in fits))


@pytest.mark.parametrize("most_values", [20, 10_000])
def test_contrasts_take_their_defaults_from_the_rows(most_values, monkeypatch):
    monkeypatch.setattr(workflow, "_MOST_VALUES", most_values)
    fits = both("coxph", "Surv(stop, d) ~ ns(gappy, 2) * g + z", DATA, weights="k")
    same_frames(*(fit.contrast("gappy").to_frame() for fit in fits))
    same_frames(*(fit.contrast("g").to_frame() for fit in fits))


@pytest.mark.filterwarnings("ignore:.*cannot be estimated")
def test_a_term_is_dropped_on_the_same_rows_though_it_has_missing_values():
    fits = both("coxph", "Surv(stop, d) ~ x + I(2 * x) + gappy", DATA)  # aliased, so it refits
    same_frames(*(fit.drop1() for fit in fits))


def test_the_regression_table_has_its_counts_and_univariable_fits():
    formula = "Surv(stop, d) ~ x * z + gappy + factor(s)"
    fits = both("coxph", formula, DATA, id="c", subset="c > 5")
    got, want = (sf.regression_table(fit, univariable=True, counts=True) for fit in fits)
    assert str(got) == str(want)


@pytest.mark.parametrize(
    ("design", "options"),
    [
        ({}, {}),
        ({"strata": "area"}, {"id": "c"}),
        ({"psu": "c", "strata": "area", "fpc": "size"}, {"subset": "area > 0 & x > -1"}),
        ({"psu": "g + c", "strata": "interaction(z, s)", "df": 8, "lonely": "adjust"}, {}),
    ],
)
def test_survey_designs(design, options):
    weights = sf.Survey("10 * k", **design)
    got, want = both("coxph", "Surv(start, stop, d) ~ x + gappy", DATA, weights=weights, **options)
    same_fits(got, want)
    same_frames(got.drop1(), want.drop1())


@pytest.mark.parametrize(
    ("design", "options"),
    [
        ({"psu": "area", "strata": "area"}, {}),
        ({"psu": "z"}, {"id": "c"}),
        ({"strata": "g", "fpc": "size"}, {}),
        ({"psu": "c"}, {"cluster": "c"}),
    ],
)
def test_a_faulty_design_is_refused_as_in_memory(design, options):
    messages = []
    for data in (partitioned(DATA), DATA):
        with pytest.raises(sf.SurvformError) as caught:
            sf.coxph("Surv(stop, d) ~ x", data, weights=sf.Survey("w", **design), **options)
        messages.append(str(caught.value)[-50:])
    assert messages[0] == messages[1]


def test_what_remains_refused_names_a_way_round_that_works():
    data = dd.from_pandas(DATA, npartitions=3)
    got, want = (sf.coxph("Surv(stop, d) ~ x", d, weights=SURVEY) for d in (data, DATA))
    with pytest.raises(sf.OptionError, match="groupby"):
        got.residuals(collapse="c")
    totals = data.assign(r=got.residuals()).groupby("c")["r"].sum().compute()
    close(totals.sort_index(), want.residuals(collapse="c"), 1e-8)
    with pytest.raises(sf.OptionError, match="Dask.*newdata that are in memory"):
        got.get_prediction(data, "survival", 5)
    with pytest.raises(sf.OptionError, match="Dask.*give the data"):
        got.predict(kind="survival", times=9, start_time="k")
    same_rows(
        got.predict(data, "cumhaz", 9, start_time="k"),
        want.predict(DATA, "cumhaz", 9, start_time="k"),
    )
    with pytest.raises(sf.OptionError, match="Dask.*sample"):
        got.plot_residuals()
    with pytest.raises(sf.OptionError, match="in memory"):
        sf.survfit("Surv(stop, d) ~ 1", data, weights=SURVEY)


def test_the_workflow_runs_on_a_cluster(cluster):
    got, want = both("coxph", "Surv(stop, d) ~ x * g", DATA, weights=SURVEY)
    same_rows(got.residuals(), want.residuals())
    same_frames(sf.cox_zph(got).table, sf.cox_zph(want).table)
    same_frames(*(fit.adjusted_curves("g").at(5) for fit in (got, want)))
    assert str(sf.regression_table(got, counts=True)) == str(sf.regression_table(want, counts=True))
    assert np.isfinite(got.predict(partitioned(DATA)).sum().compute())
