"""R's functions for data: those of formulas, tmerge's options, surv_split's names, neardate.

R's values are from tests/r/parity.R.
"""

import numpy as np
import pandas as pd
import pytest

import survform as sf
from tests.support import close, frozen

R = frozen("parity")
Y = "Surv(time, status) ~ "
BASE = pd.DataFrame({"id": [1, 2], "t": [10, 6], "d": [1, 0]})
UPDATES = pd.DataFrame(
    {"id": [1, 1, 1, 1, 2, 2, 9], "day": [0, 2, 5, 7, 1, 3, 4], "v": [8, 4, None, 1, 7, 2, 5]}
)


@pytest.mark.parametrize("term", R["vectors"])
def test_rep_rank_and_indexing_match_r(lung, term):
    close(sf.coxph(Y + term, lung).params, R["vectors"][term], 1e-6)


@pytest.mark.parametrize(
    "term", ["I(age - age[3])", "c(7, 2)[sex]", "I(age / mean(age[sex == 1]))"]
)
def test_new_data_are_indexed_as_the_fitted_were(lung, term):
    fit = sf.survreg(Y + term, lung)
    close(fit.predict(lung[6:7]), fit.predict()[6:7])


def test_ranks_stay_with_the_fitted_rows(lung):
    fit = sf.coxph(Y + "rank(wt.loss)", lung)
    assert fit.n_dropped == lung["wt.loss"].isna().sum()
    with pytest.raises(sf.FormulaError, match="new data have none"):
        fit.predict(lung[:3])


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("c(1, 2, 3, 4)[ph.ecog]", "add 1"),
        ("c(1, 2)[sex + 1]", "holds 3"),
        ("age[sex == 1]", "one value for each row"),
        ("age[1, 2]", "column of a matrix"),
        ("rep(1, 1e9)", "at most"),
        ("rep(1:2, c(1, 2, 3))", "one for each"),
        ("rep(1, -228)", "not negative"),
        ("rank(age, ties.method = 'random')", "ties.method"),
    ],
)
def test_faulty_vectors_are_refused_with_the_reason(lung, term, message):
    with pytest.raises(sf.FormulaError, match=message):
        sf.coxph(Y + term, lung)


def test_partitions_have_no_positions(lung):
    parts = pytest.importorskip("dask.dataframe").from_pandas(lung, npartitions=3)
    for term in ("rank(age)", "I(age - age[1])", "pspline(age)"):
        with pytest.raises(sf.FormulaError, match="Dask"):
            sf.survreg(Y + term, parts)
    spread, whole = (sf.survreg(Y + "c(7, 2)[sex]", data) for data in (parts, lung))
    close(spread.predict(lung[:9], "terms"), whole.predict(lung[:9], "terms"), 1e-6)


@pytest.mark.parametrize("case", R["merged"], ids=lambda case: str(case["options"]))
def test_tmerge_options_match_r(case):
    first = sf.tmerge(BASE, BASE, "id", death="event(t, d)")
    columns = {"x": "tdc(day, v)", "total": "cumtdc(day, v)", "n": "cumtdc(day)", "e": "event(day)"}
    with pytest.warns(sf.SurvformWarning) as caught:
        rows = sf.tmerge(first, UPDATES, "id", options=case["options"], **columns)
    assert "id 9, which base does not" in str(caught[0].message)
    close(rows, case["rows"])


def test_tmerge_remembers_its_names():
    names = {"tstartname": "a", "tstopname": "b", "idname": "who"}
    first = sf.tmerge(BASE.assign(tstop=5), BASE, "id", death="event(t, d)", options=names)
    rows = sf.tmerge(first, UPDATES[1:2], "id", options="tdc(day)")
    assert list(rows) == ["id", "t", "d", "tstop", "who", "a", "b", "death", "options"]
    close(rows.iloc[:, 3:], [[5, 1, 0, 2, 0, 0], [5, 1, 2, 10, 1, 1], [5, 2, 0, 6, 0, 0]])


@pytest.mark.parametrize(
    "options", [{"lag": 1}, {"delay": -1}, {"tstopname": "death"}, {"idname": "t"}, [1]], ids=str
)
def test_tmerge_refuses_unknown_options_and_names_that_clash(options):
    with pytest.raises(sf.OptionError):
        sf.tmerge(BASE, BASE, "id", death="event(t, d)", options=options)


def test_surv_split_names_its_columns_as_r_does():
    rows = sf.surv_split("Surv(t, d) ~ .", BASE, 4, start="a", end="b", event="e", added="new")
    assert list(rows) == list(R["split"])
    close(rows, pd.DataFrame(R["split"]))
    assert list(sf.surv_split("Surv(t, d) ~ id", BASE, 4, end="b")) == ["id", "tstart", "b", "d"]


@pytest.mark.parametrize("best", ["after", "prior"])
def test_neardate_matches_r(best):
    wanted, visits = np.array(R["near"][best], float) - 1, R["visits"]
    close(sf.neardate(**visits, best=best).astype(float), wanted)
    dated = {k: pd.to_datetime(visits[k], unit="D") for k in ("y1", "y2")}
    dated["id2"] = [str(subject) for subject in visits["id2"]]
    close(sf.neardate(**visits | dated, best=best, nomatch=-1), np.nan_to_num(wanted, nan=-1))


def test_neardate_matches_nothing_to_a_missing_id_or_date():
    nearest = sf.neardate(pd.Series([1, None, 1], [7, 8, 9]), [1, 1], [2, 2, None], [None, 3])
    assert nearest.fillna(-1).to_dict() == {7: 1, 8: -1, 9: -1}
    with pytest.warns(sf.SurvformWarning, match="no subject in common"):
        sf.neardate(["01"], [1], [2], [3])


@pytest.mark.parametrize("variance", ["plain", "robust"])
def test_aalen_weighted_by_the_number_at_risk_matches_r(lung, variance):
    fit = sf.aareg(Y + "age + sex", lung, test="nrisk", robust=variance == "robust")
    close(fit.tvalues, R["aalen"][variance])


def test_aalen_weighted_by_the_variance_takes_only_one_covariate(lung):
    close(sf.aareg(Y + "age", lung, test="variance").tvalues, sf.aareg(Y + "age", lung).tvalues)
    with pytest.raises(sf.OptionError, match="addreg"):
        sf.aareg(Y + "age + sex", lung, test="variance")
