"""Case-cohort fits, against R's cch (frozen by tests/r/designs.R) and against brute force."""

import pickle

import numpy as np
import pytest

import survform as sf
from tests.inference.sampling.samples import mgus
from tests.support import close, frozen

COHORT = mgus()
CASES = COHORT[(COHORT["drawn"] | (COHORT["pstat"] == 1)) & COHORT["mspike"].notna()]
FORMULA = "Surv(ptime, pstat) ~ age + sex + mspike"


@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize("method", ["Prentice", "SelfPrentice", "LinYing", "I.Borgan", "II.Borgan"])
def test_each_method_gives_the_estimates_of_rs_cch(method, late):
    formula = FORMULA.replace("(", "(entry, ") if late else FORMULA
    size, stratum = (
        (COHORT["old"].value_counts(), "old") if "Borgan" in method else (len(COHORT), None)
    )
    fit = sf.cch(formula, CASES, "drawn", "id", size, method, stratum)
    want = frozen("designs")[f"{method} late" if late else method]
    close(fit.params, want["coef"], 1e-5)
    close(fit.bse, want["se"], 1e-5)


def test_robust_standard_errors_are_those_of_rs_cch():
    fit = sf.cch(FORMULA, CASES, "drawn", "id", len(COHORT), "LinYing", robust=True)
    close(fit.bse, frozen("designs")["LinYing robust"]["se"], 1e-5)


def test_a_whole_cohort_is_a_cox_model():
    formula = "Surv(ptime, pstat) ~ age + sex"
    fit = sf.cch(formula, COHORT, "id > 0", "id", len(COHORT), "LinYing")
    close(fit.summary_frame(), sf.coxph(formula, COHORT).summary_frame(), 1e-6)


def test_cases_who_outlast_the_subcohort_leave_the_variance_of_brute_force():
    """R's errors lose the subcohort's part of the variance on these data."""
    data = CASES[CASES["ptime"] <= 380]
    with pytest.warns(sf.SurvformWarning, match="2 case.s. fail when no member"):
        fit = sf.cch(FORMULA, data, "drawn", "id", len(COHORT), "SelfPrentice")
    x, time, drawn = fit.model.exog, data["ptime"].to_numpy(), data["drawn"].to_numpy()
    information, score, residuals = 0.0, 0.0, 0.0
    for case in np.flatnonzero((data["pstat"] == 1) & (time <= time[drawn].max())):
        share = np.exp(x @ fit.params.to_numpy()) * drawn * (time >= time[case])
        share /= share.sum()
        centred = x - share @ x
        information += (centred.T * share) @ centred
        score, residuals = score + centred[case], residuals - centred * share[:, None]
    inverse = np.linalg.inv(information)
    influence = residuals @ inverse
    close(score, np.zeros(3), atol=1e-6)
    close(fit.cov_params(), inverse + (1 - drawn.sum() / len(COHORT)) * influence.T @ influence)


def test_a_fit_can_be_updated_contrasted_and_tabulated():
    fit = sf.cch(FORMULA, CASES, "drawn", "id", len(COHORT))
    smaller = sf.cch("Surv(ptime, pstat) ~ age + sex", CASES, "drawn", "id", len(COHORT))
    close(pickle.loads(pickle.dumps(fit)).update(". ~ . - mspike").bse, smaller.bse)
    close(fit.contrast("sex").to_frame()["ratio"], fit.hazard_ratios().iloc[1, 0])
    assert "mspike" in str(sf.regression_table(fit))


@pytest.mark.parametrize(
    "tool", [sf.bootstrap, sf.concordance, sf.validate, lambda fit: sf.assess(fit, [60])]
)
def test_a_tool_that_needs_a_sample_of_the_cohort_is_refused(tool):
    fit = sf.cch(FORMULA, CASES, "drawn", "id", len(COHORT))
    with pytest.raises(sf.OptionError):
        tool(fit)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"data": COHORT.dropna()}, "neither cases nor in the subcohort"),
        ({"id": "id %/% 10"}, "several rows"),
        ({"subcoh": "layer"}, "0/1 or logical"),
        ({"cohort_size": 100}, "the sample alone has"),
        ({"cohort_size": "many"}, "must be one number"),
        ({"method": "I.Borgan"}, "Give both or neither"),
        ({"method": "I.Borgan", "stratum": "old", "cohort_size": {0: 900}}, "the size of each"),
        ({"formula": FORMULA + " + creat"}, "Values are missing"),
    ],
)
def test_a_faulty_sample_is_refused(changes, message):
    given = {"formula": FORMULA, "data": CASES, "subcoh": "drawn", "id": "id", "cohort_size": 1384}
    with pytest.raises(sf.SurvformError, match=message):
        sf.cch(**given | changes)
