"""Fine and Gray's model with late entry or effects that change, and its expanded rows."""

import numpy as np
import pandas as pd
import pytest

import survform as sf
from tests.support import close, frozen, numerical_jacobian

R = frozen("states")
DATA, TIMES = pd.DataFrame(R["competing"]), R["times"]
NEW, LATE = pd.DataFrame({"x": [0.5], "z": 1, "g": 1}), "Surv(start, t, k) ~ "


@pytest.mark.parametrize(
    ("name", "formula", "options"),
    [
        ("late", LATE + "id + x", {"id": "id"}),
        ("strata", "Surv(t, k) ~ id + strata(g)", {"etype": 2}),
        ("weighted", "Surv(t, k) ~ id", {"weights": "w"}),
    ],
)
def test_expanded_rows_are_rs(name, formula, options):
    want = pd.DataFrame(R["finegray"][name])
    close(sf.finegray(formula, DATA, count="n", **options)[want.columns], want)


def test_the_new_columns_follow_those_that_are_kept():
    late = sf.finegray(LATE + "id + x", DATA, id="id", count="n")
    assert late.columns.tolist() == ["id", "x", "fgstart", "fgstop", "fgstatus", "fgwt", "n"]


def test_split_rows_and_missing_covariates_change_no_weight():
    rows = sf.surv_split("Surv(start, t, factor(k)) ~ id + x + z", DATA, [2, 5])
    expanded = sf.finegray("Surv(start, t, event) ~ .", rows.assign(gap=np.nan), id="id")
    fit = sf.coxph(
        "Surv(fgstart, fgstop, fgstatus) ~ x + z", expanded, weights="fgwt", ties="breslow"
    )
    close(fit.params, R["crr_late"]["params"], 1e-6)
    split = sf.crr("Surv(start, t, event) ~ x + z", rows, cluster="id")
    close(split.cov_params(), sf.crr(LATE + "x + z", DATA).cov_params(), 1e-6)


def test_impossible_expansions_are_refused():
    with pytest.raises(sf.OptionError, match="id="):
        sf.finegray(LATE + "x", DATA)
    rows = {"start": [0, 2, 0], "t": [2, 4, 5], "k": [2, 1, 1], "id": [1, 1, 2]}
    with pytest.raises(sf.DataError, match="goes on after the event"):
        sf.finegray(LATE + "1", rows, id="id")
    rows = {"start": [0, 3, 3], "t": [2, 4, 5], "k": [2, 1, 1], "x": [1, 2, 0]}
    with pytest.raises(sf.DataError, match="at time 2 has an event"):
        sf.crr(LATE + "x", rows)


def test_late_entry_is_rs_weighted_cox_fit():
    fit, want = sf.crr(LATE + "x + z", DATA), R["crr_late"]
    close(fit.params, want["params"], 1e-6)
    close([fit.llnull, fit.llf], want["loglik"])
    close(fit.predict(NEW, "cif", TIMES), want["cif"], 1e-6)


def test_entry_at_zero_is_no_late_entry():
    plain, entered = (sf.crr(f"Surv({entry}t, k) ~ x", DATA) for entry in ("", "0 * t, "))
    close(entered.summary_frame(), plain.summary_frame())


@pytest.mark.parametrize("right", ["x + z", "x + tvc(z, breaks = 6) + strata(g)"])
def test_standard_errors_with_late_entry_are_the_jackknifes(right):
    """The infinitesimal jackknife, by numerical derivatives of refits in the clusters' weights."""

    def fit(weights):
        options = {"weights": weights[DATA.id % 10], "cluster": "id %% 10", "cengroup": "id %% 2"}
        return sf.crr(LATE + right, DATA, **options)

    def numbers(weights):
        result = fit(weights)
        return np.append(result.params, result.predict(NEW, "cif", 7))

    errors = np.linalg.norm(numerical_jacobian(numbers, np.ones(10), 1e-4), axis=0)
    result = fit(np.ones(10))
    close(np.append(result.bse, result.get_prediction(NEW, "cif", 7)["std_err"]), errors, 1e-5)


@pytest.mark.parametrize(
    ("name", "right", "options"),
    [
        ("steps", "x + tvc(z, breaks = 6)", {"cengroup": "g"}),
        ("smooth", "x + z + tt(z)", {"tt": lambda x, t: x * np.log(t)}),
    ],
)
def test_effects_that_change_are_cmprsks(name, right, options):
    fit, want = sf.crr("Surv(t, k) ~ " + right, DATA, **options), R["crr_varying"][name]
    close(fit.params, want["params"], 1e-6)
    close(fit.cov_params(), want["cov"], 1e-6)
    close(fit.llf, want["loglik"])
    close(fit.residuals("schoenfeld").groupby(DATA.t).sum(), want["residuals"], 1e-5, 1e-7)
    close(fit.predict(NEW, "cif", want["times"]), want["cif"], 1e-6)
    close(fit.residuals().sum(), 0, atol=1e-8)


def test_a_changing_effect_is_tested_against_a_constant_one(tmp_path):
    constant = sf.crr("Surv(t, k) ~ x + z", DATA)
    fit = constant.update(". ~ x + tvc(z, breaks = 6)")
    equal = fit.wald_test([[0, 1, -1]]).statistic
    close(sf.anova(constant, fit, test="wald")["statistic"].iloc[1], equal)
    fit.save(tmp_path / "fit")
    close(sf.load(tmp_path / "fit").coefficient_curve("z", [1, 8])["estimate"], fit.params.iloc[1:])
    with pytest.raises(sf.OptionError, match="changes with time"):
        fit.predict(NEW)
