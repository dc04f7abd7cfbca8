"""Residuals and pseudo-values of curves, R's ctype and stype, and redistribution to the right."""

import numpy as np
import pandas as pd
import pytest

import survform as sf
from tests.support import close, frozen, numerical_jacobian

R = frozen("states")
DATA, TIMES = pd.DataFrame(R["competing"]), R["times"]
ANY, LATE = "Surv(t, k > 0) ~ ", "Surv(start, t, k > 0) ~ "
FITS = {
    "km": lambda: sf.survfit(LATE + "g", DATA, weights="w", id="id"),
    "fh": lambda: sf.survfit(ANY + "1", DATA, stype=2),
    "aj": lambda: sf.survfit("Surv(t, factor(k)) ~ g", DATA, weights="w"),
}


@pytest.mark.parametrize("kind", ["pstate", "cumhaz", "rmst"])
@pytest.mark.parametrize("name", FITS)
@pytest.mark.filterwarnings("ignore:.*of the subjects enter late")
def test_residuals_and_pseudo_values_are_rs(name, kind):
    curves, want = FITS[name](), R[kind][name]
    close(curves.residuals(TIMES, kind), want["residuals"])
    close(sf.pseudo(curves, TIMES, kind), want["pseudo"])


@pytest.mark.parametrize("stype", [1, 2])
def test_residuals_under_the_tie_correction_are_derivatives(stype):
    def fit(weights):
        return sf.survfit(LATE + "1", DATA, weights=weights, stype=stype, ctype=2)

    slopes = numerical_jacobian(lambda w: fit(w).at(7)[["survival", "cumhaz"]].iloc[0], DATA.w)
    curves = fit("w")
    close(np.hstack([curves.residuals(7), curves.residuals(7, "cumhaz")]), slopes, 1e-6, 1e-9)
    errors = np.linalg.norm(slopes * DATA[["w"]].to_numpy(), axis=0)
    close(curves.at(7)[["std_err", "cumhaz_se"]], errors, 1e-6)


def test_without_censoring_a_pseudo_value_is_the_outcome():
    data = DATA[DATA.k > 0]
    curves, causes = sf.survfit(ANY + "g", data), sf.cuminc("Surv(t, k) ~ g", data)
    close(sf.pseudo(curves, 4), data.t > 4)
    close(sf.pseudo(curves, 4, "RMST"), np.minimum(data.t, 4))
    values = sf.pseudo(causes, 4, "incidence")
    assert values.index.equals(data.index)
    assert values.columns.names == ["time", "cause"]
    close(values[4, "2"], (data.t <= 4) & (data.k == 2))
    close(sf.pseudo(causes, 4, "time_lost")[4, "1"], np.maximum(4 - data.t, 0) * (data.k == 1))


def test_split_rows_collapse_to_their_subjects():
    rows = sf.surv_split("Surv(t, k > 0) ~ id + g", DATA, [2, 5])
    split = sf.survfit("Surv(tstart, t, event) ~ g", rows, id="id")
    whole = sf.survfit(ANY + "g", DATA)
    assert sf.pseudo(split, TIMES).index.tolist() == DATA.id.tolist()
    close(sf.pseudo(split, TIMES), sf.pseudo(whole, TIMES))
    close(split.residuals(TIMES, collapse=True), whole.residuals(TIMES))
    assert len(sf.pseudo(split, TIMES, collapse=False)) == len(rows)
    with pytest.raises(sf.DataError, match="more than one curve"):
        sf.pseudo(sf.survfit("Surv(tstart, t, event) ~ I(tstart > 4)", rows, id="id"), 3)


def test_residuals_need_the_rows_and_a_time_within_follow_up(tmp_path):
    curves = sf.survfit("Surv(time, status) ~ 1", sf.datasets.load("lung"))
    with pytest.warns(sf.SurvformWarning, match="past the last observation"):
        curves.residuals(2000)
    with pytest.raises(sf.OptionError, match="id="):
        curves.residuals(100, collapse=True)
    with pytest.raises(sf.OptionError, match="pseudo takes the curves"):
        sf.pseudo(sf.coxph(ANY + "x", DATA), 3)
    curves.save(tmp_path / "with")
    close(sf.load(tmp_path / "with").residuals(100), curves.residuals(100))
    curves.save(tmp_path / "without", rows=False)
    with pytest.raises(sf.StorageError, match="rows"):
        sf.load(tmp_path / "without").residuals(100)


@pytest.mark.parametrize("variance", ["plain", "robust"])
def test_the_tie_correction_is_rs(variance):
    options = {"variance": "robust"} if variance == "robust" else {}
    table = sf.survfit(
        ANY + "1", DATA, weights="ceiling(w)", stype=2, ctype=2, **options
    ).to_frame()
    for name, want in R["untied"][variance].items():
        close(table[name], want)
    with pytest.raises(sf.OptionError, match="only one"):
        sf.survfit(ANY + "1", DATA, stype=1, estimator="fleming-harrington")


@pytest.mark.parametrize("formula", [ANY + "g", "Surv(t, factor(k)) ~ g"])
def test_curves_without_limits_keep_their_errors(formula):
    table = sf.survfit(formula, DATA, conf_type="none").at([0, 3])
    assert table[["lower", "upper"]].isna().all(axis=None)
    close(table["std_err"], sf.survfit(formula, DATA).at([0, 3])["std_err"])


def test_redistribution_is_rs():
    close(sf.rttright("Surv(t, factor(k)) ~ g", DATA, weights="w"), R["rttright"]["all"])
    weights = sf.rttright(ANY + "g", DATA, weights="w", times=TIMES, renorm=False)
    close(weights, R["rttright"]["times"])


def test_a_subjects_weight_goes_to_the_row_in_force():
    rows = sf.surv_split("Surv(t, k > 0) ~ id", DATA, [2, 5])
    weights = sf.rttright("Surv(tstart, t, event) ~ 1", rows, id="id", times=TIMES)
    close(weights.groupby(rows.id).sum(), sf.rttright(ANY + "1", DATA, times=TIMES))
    assert not weights[3.5][rows.tstart > 3.5].any()
    with pytest.raises(sf.DataError, match="enter late"):
        sf.rttright(LATE + "1", DATA)


@pytest.mark.parametrize("timewt", R["timewt"])
def test_time_weights_of_the_concordance_are_rs(timewt):
    concordance = sf.concordance(ANY + "x + strata(g)", DATA, weights="w", timewt=timewt)
    close(concordance.estimate, R["timewt"][timewt])
