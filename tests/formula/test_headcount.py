"""Whatever counts people gives one answer, however the people are laid out in rows.

The expected value is that of the same people with one row each, or a count made with pandas.
"""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import survform as sf
from survform.formula.headcount import Roster
from tests.support import close

CUTS, TIMES = [2.5, 6.5], [0, 2.5, 4, 6.5, 9, 30]


@pytest.fixture(scope="module")
def table():
    """Rows that each stand for `k` people."""
    rng, n = np.random.default_rng(1), 80
    x, arm = rng.normal(size=n), np.arange(n) % 2
    failure, end = 9 * rng.weibull(1.5, n) * np.exp(-0.3 * x), rng.uniform(3, 20, n)
    columns = {"t": np.ceil(np.minimum(failure, end)), "d": 1 * (failure <= end), "x": x}
    columns |= {"arm": np.where(arm, "b", "a"), "sex": rng.choice(["f", "m"], n)}
    columns |= {"site": np.arange(n) // 2 % 20, "k": rng.integers(1, 4, n), "id": np.arange(n)}
    return pd.DataFrame(columns)


def written_out(table):
    return table.loc[table.index.repeat(table["k"])].reset_index(drop=True)


def split(table):
    return sf.surv_split("Surv(t, d) ~ .", table, CUTS).sample(frac=1, random_state=0)


@pytest.fixture(scope="module", params=["counts", "whole weights", "split", "split counts"])
def both(request, table):
    """A function that calls another on this layout of rows, and on one row for each person."""
    plain, split_up = "Surv(t, d) ~ ", "Surv(tstart, t, d) ~ "
    response, rows, arguments, people = {
        "counts": (plain, table, {"weights": sf.Counts("k")}, written_out(table)),
        "whole weights": (plain, table, {"weights": "k"}, written_out(table)),
        "split": (split_up, split(table), {"id": "id"}, table),
        "split counts": (
            split_up,
            split(table),
            {"id": "id", "weights": sf.Counts("k")},
            written_out(table),
        ),
    }[request.param]

    def call(function, terms, **options):
        got = function(response + terms, rows, **arguments, **options)
        return got, function(plain + terms, people, **options)

    return call


@pytest.fixture(scope="module")
def fits(both):
    return both(sf.coxph, "arm + x", ties="breslow")


def facts_of(fit):
    facts = dict(fit.model.sample.facts())
    return facts.get("Subjects", facts["Rows used"]), facts["Events"]


OF_A_FIT = {
    "regression_table": lambda f: sf.regression_table(f, counts=True).to_frame()[["n", "events"]],
    "compare": lambda f: sf.compare(f, f, counts=True).to_frame()[["n", "events"]],
    "subgroups": lambda f: sf.subgroups(f, "arm", "sex").to_frame(True).select_dtypes("number"),
    "bic": lambda f: f.bic,
    "pooled p-values": lambda f: sf.pool([f, f]).pvalues,
    "predicted curve": lambda f: f.survfit({"arm": ["a"], "x": [0]}).at(TIMES).iloc[:, 1:6],
    "loaded bic": lambda f: pickle.loads(pickle.dumps(f)).bic,
}


@pytest.mark.parametrize("tool", OF_A_FIT)
def test_a_tool_counts_people_and_not_rows(fits, tool):
    close(*map(OF_A_FIT[tool], fits), rtol=1e-6)


def test_a_summary_gives_the_subjects_and_their_events_while_nobs_stays_rows(fits):
    got, want = fits
    assert facts_of(got) == facts_of(want)
    assert got.nobs == len(got.model.frame) != want.nobs
    assert f"{want.nobs} patients" in sf.regression_table(got).notes[0]


def test_a_parametric_bic_charges_for_subjects(both):
    close(*(fit.bic for fit in both(sf.survreg, "arm")), rtol=1e-6)


def test_curves_count_people_at_risk_and_censored(both):
    got, want = both(sf.survfit, "arm")
    close(got.at(TIMES).iloc[:, 1:7], want.at(TIMES).iloc[:, 1:7])
    close(got._counted("n_censor", TIMES), want._counted("n_censor", TIMES))
    close(got._overview()[1], want._overview()[1])
    close(got._logrank_pvalue(), want._logrank_pvalue())


def test_a_survival_table_counts_people(both):
    got, want = both(sf.survival_table, "arm", ties="breslow")
    close(got.to_frame()["estimate"], want.to_frame()["estimate"], rtol=1e-6)


def test_the_heart_transplant_study_has_28_censored_patients(heart):
    # R: sum(survfit(Surv(start, stop, event) ~ 1, heart, id = id)$n.censor)
    curves = sf.survfit("Surv(start, stop, event) ~ 1", heart, id="id")
    assert curves.to_frame()["n_censor"].sum() == 28


def test_a_patient_who_changes_group_is_censored_from_the_first(heart):
    # R prints n = 103 and 69, and its n.censor adds to 97.
    curves = sf.survfit("Surv(start, stop, event) ~ transplant", heart, id="id")
    assert curves._overview()[1].tolist() == [103, 69]
    assert curves.to_frame()["n_censor"].sum() == 97


def test_the_weight_at_risk_follows_weights_that_change_within_a_subject(table):
    rows = split(table).assign(w=lambda d: np.linspace(0.5, 2, len(d)))
    curves = sf.survfit("Surv(tstart, t, d) ~ 1", rows, id="id", weights="w")
    want = [rows["w"][(rows["tstart"] < t) & (t <= rows["t"])].sum() for t in TIMES[1:]]
    close(curves.at_risk(TIMES[1:]), want)


@pytest.mark.parametrize("transform", ["km", "rank", "identity"])
def test_the_test_of_proportional_hazards_takes_counts_as_rows(table, transform):
    formula = "Surv(t, d) ~ arm + x"
    got = sf.coxph(formula, table, weights=sf.Counts("k"), ties="breslow")
    want = sf.coxph(formula, written_out(table), ties="breslow")
    close(*(sf.cox_zph(fit, transform).table for fit in (got, want)), rtol=1e-6)


@pytest.mark.parametrize("terms", ["x", "x + cluster(site)", "x + frailty(site, theta = 0.3)"])
def test_the_standard_error_of_concordance_takes_counts_as_rows(table, terms):
    got = sf.coxph(f"Surv(t, d) ~ {terms}", table, weights=sf.Counts("k"), ties="breslow")
    want = sf.coxph(f"Surv(t, d) ~ {terms}", written_out(table), ties="breslow")
    close(sf.concordance(got).std_err, sf.concordance(want).std_err, rtol=1e-6)


@pytest.mark.parametrize("how", [{"weights": sf.Survey("k")}, {"weights": "k", "robust": True}])
def test_sampling_weights_do_not_multiply_the_people_seen(table, how):
    fit = sf.coxph("Surv(t, d) ~ x", table, **how)
    counts = sf.regression_table(fit, counts=True).to_frame()
    assert counts[["n", "events"]].iloc[0].tolist() == [len(table), table["d"].sum()]


def test_counts_that_are_not_whole_are_not_truncated(table):
    fit = sf.coxph("Surv(t, d) ~ arm", table, weights=sf.Counts("k / 8"))
    want = table.groupby("arm")["k"].sum() / 8
    close(sf.regression_table(fit, counts=True).to_frame()["n"], want)


def test_fine_and_gray_counts_only_the_events_of_its_cause(table):
    rows = table.assign(cause=table["d"] * (1 + table["id"] % 3 // 2))
    heads = sf.crr("Surv(t, cause) ~ x", rows, cause=1, weights=sf.Counts("k")).model.sample.heads
    people = rows.groupby("cause")["k"].sum()
    assert (heads.subjects, heads.events, heads.censored) == (people.sum(), people[1], people[0])


OF_CAUSES = {
    "curves": lambda *data, **how: sf.survfit(*data, **how).transitions,
    "coxph": lambda *data, **how: sf.coxph(*data, id="id", **how).transitions,
    "crr": lambda *data, **how: sf.crr(*data, cause=1, **how).model._n_competing_events,
}


@pytest.mark.parametrize("tool", OF_CAUSES)
def test_transitions_take_counts_as_rows(table, tool):
    rows = table.assign(cause=pd.Categorical(table["d"] * (1 + table["id"] % 3 // 2)))
    people = written_out(rows).assign(id=lambda d: d.index)
    got = OF_CAUSES[tool]("Surv(t, cause) ~ arm", rows, weights=sf.Counts("k"))
    close(got, OF_CAUSES[tool]("Surv(t, cause) ~ arm", people))


def test_groups_are_counted_as_pandas_counts_them(table):
    rows = split(table).assign(late=lambda d: 1 * (d["t"] > CUTS[0]))
    time, event, *who = (rows[name].to_numpy() for name in ("t", "d", "k", "id", "site"))
    got = Roster(time, event == 1, event == 1, *who).count_by(rows["late"].to_numpy(), 2)
    last = rows.sort_values("t").drop_duplicates(["late", "id"], keep="last")
    close(got.rows, rows.groupby("late").size())
    close(got.subjects, last.groupby("late")["k"].sum())
    close(got.events, rows.query("d == 1").groupby("late")["k"].sum())
    close(got.censored, last.query("d == 0").groupby("late")["k"].sum())
    close(got.units, rows.groupby("late")["site"].nunique())


def test_a_sample_saved_without_a_headcount_reports_its_rows(fits):
    sample = replace(fits[0].model.sample, headcount=None)
    assert (sample.heads.subjects, sample.heads.events) == (sample.nobs, sample.n_events)


def test_a_dask_frame_is_counted_as_one_in_memory(table):
    dask = pytest.importorskip("dask.dataframe")
    rows = split(table).reset_index(drop=True)
    got, want = (
        sf.survfit("Surv(tstart, t, d) ~ arm", data, id="id", weights="k")
        for data in (dask.from_pandas(rows, 2), rows)
    )
    close(got.at(TIMES).iloc[:, 1:6], want.at(TIMES).iloc[:, 1:6])
    assert got.summary().as_text() == want.summary().as_text()


USES_UNITS = [
    (sf.coxph, "x"),
    (sf.survreg, "x"),
    (sf.survfit, "1"),
    (sf.survdiff, "arm"),
    (sf.concordance, "x"),
]


@pytest.mark.parametrize(("function", "terms"), USES_UNITS)
def test_one_cluster_is_refused(table, function, terms):
    with pytest.raises(sf.DataError, match=r"one cluster.*remove the cluster"):
        function(f"Surv(t, d) ~ {terms}", table.assign(one=1), cluster="one")


@pytest.mark.parametrize(("function", "terms"), USES_UNITS)
@pytest.mark.parametrize("how", [{"cluster": "few"}, {"weights": sf.Survey("k", psu="few")}])
def test_few_independent_units_are_warned_of_once(table, function, terms, how):
    with pytest.warns(sf.SurvformWarning, match="rests on only") as caught:
        function(f"Surv(t, d) ~ {terms}", table.assign(few=table["site"] % 5), **how)
    assert len(caught) == 1


def test_a_curve_of_few_clusters_is_warned_of_though_the_data_have_many(table):
    with pytest.warns(sf.SurvformWarning, match="only 3 clusters in the curve of"):
        sf.survfit("Surv(t, d) ~ I(site < 3)", table, cluster="site")


def test_few_histories_of_many_subjects_are_not_few_units(table):
    rows = split(table[:8].assign(k=50))
    fit = sf.coxph("Surv(tstart, t, d) ~ x", rows, id="id", weights=sf.Counts("k"), robust=True)
    assert fit.model.sample.heads.units == 400


def test_new_rows_of_one_cluster_are_scored_as_independent_with_a_warning(table):
    fit, new = sf.coxph("Surv(t, d) ~ x + cluster(site)", table), table.assign(site=99)
    with pytest.warns(sf.SurvformWarning, match="one cluster"):
        got = sf.concordance(fit, new)
    close(got.std_err, sf.concordance(fit, new.assign(site=new["id"])).std_err)
