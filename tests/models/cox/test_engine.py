"""The partial likelihood, against closed forms, brute force and R (frozen by tests/r/core.R)."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp

import survform as sf
from survform.models.cox.likelihood import engine
from tests.support import HINDSIGHT, close, frozen, messy_sample, numerical_jacobian

FULL = "Surv(start, stop, d) ~ x + z + strata(s)"
TIES = ["efron", "breslow"]


def brute_loglik(data, beta, ties):
    """The log partial likelihood from its definition, one event at a time."""
    eta, total = data[["x", "z"]].to_numpy() @ beta, 0.0
    for (s, t), dead in data[data.d == 1].groupby(["s", "stop"]):
        at_risk = ((data.s == s) & (data.start < t) & (data.stop >= t)).to_numpy()
        total += dead.w @ eta[dead.index]
        for j in range(len(dead)):
            gone = j / len(dead) if ties == "efron" else 0.0
            kept = np.where(data.index.isin(dead.index), 1 - gone, 1.0)
            total -= dead.w.mean() * logsumexp(eta[at_risk], b=(data.w * kept)[at_risk])
    return total


def test_three_rows_give_the_closed_form():
    # L = r/(2r + 1) * 1/(r + 1) peaks at r = 1/sqrt(2).
    fit = sf.coxph("Surv(t) ~ x", {"t": [1, 2, 3], "x": [1, 0, 1]})
    r = 2**-0.5
    close(fit.params, np.log(r), 1e-12)
    close([fit.llf, fit.llnull], np.log([r / (2 * r + 1) / (r + 1), 1 / 6]), 1e-12)
    close(fit.bse**-2, 2 * r / (2 * r + 1) ** 2 + r / (r + 1) ** 2)
    close(fit.score_test().statistic, (1 / 3 - 1 / 2) ** 2 / (2 / 9 + 1 / 4), 1e-12)


def test_a_tie_gives_the_closed_form_of_each_rule():
    data = {"t": [1, 1, 2], "d": [1, 1, 0], "x": [1, 0, 0]}
    # Breslow: r/(r + 2)^2, so r = 2. Efron: r/((r + 2)(r + 3)/2), so r = sqrt(6).
    close(sf.coxph("Surv(t, d) ~ x", data, ties="breslow").params, np.log(2), 1e-12)
    close(sf.coxph("Surv(t, d) ~ x", data).params, np.log(6) / 2, 1e-12)


@pytest.mark.parametrize("case", frozen("core")["fits"], ids=lambda c: c["data"] + c["ties"])
def test_estimates_tests_and_concordance_are_rs(case):
    weights = "1 + id %% 3 / 2" if case["data"] == "heart" else None
    fit = sf.coxph(
        case["formula"], sf.datasets.load(case["data"]), ties=case["ties"], weights=weights
    )
    close(fit.params, case["params"])
    close(fit.cov_params(), case["cov"], 1e-6)
    close([fit.llnull, fit.llf], case["loglik"])
    close(
        [fit.wald_test().statistic, fit.score_test().statistic], [case["wald"], case["score"]], 1e-6
    )
    close([fit.concordance().estimate, fit.concordance().std_err], case["concordance"])


@pytest.mark.parametrize("ties", TIES)
@pytest.mark.parametrize("beta", [[0.3, -0.5], [15.0, 5.0]])
def test_the_likelihood_and_its_derivatives_are_those_of_brute_force(ties, beta):
    data = messy_sample()
    model = sf.CoxPH.from_formula(FULL, data, weights="w", ties=ties)
    close(model.loglike(beta), brute_loglik(data, np.array(beta), ties), 1e-11)
    close(model.score(beta), numerical_jacobian(model.loglike, beta), 1e-6)
    close(model.hessian(beta), numerical_jacobian(model.score, beta), 1e-5, 1e-7)
    close(model._row_scores(np.array(beta)).sum(axis=0), model.score(beta), 1e-9)


@pytest.mark.parametrize("ties", TIES)
def test_row_order_and_split_follow_up_change_nothing(ties):
    data = messy_sample()
    middle = (data.start + data.stop) / 2
    split = pd.concat([data.assign(stop=middle, d=0), data.assign(start=middle)])
    whole, parts = (
        sf.coxph(FULL, rows, ties=ties, weights="w", cluster="c")
        for rows in (data, split.sample(frac=1, random_state=0))
    )
    close(parts.summary_frame(), whole.summary_frame())
    close(parts.concordance().std_err, whole.concordance().std_err)


def test_weights_equal_repeated_rows():
    data = messy_sample()
    weighted = sf.coxph(FULL, data, weights="k", ties="breslow")
    repeated = sf.coxph(FULL, data.loc[data.index.repeat(data.k)], ties="breslow")
    close(weighted.summary_frame(), repeated.summary_frame())
    close(weighted.llf, repeated.llf)


def test_a_shift_within_strata_changes_nothing():
    data = messy_sample()
    close(
        sf.coxph(FULL, data.assign(x=data.x + 3000 * data.s)).params,
        sf.coxph(FULL, data).params,
        1e-6,
    )


def test_a_far_start_reaches_the_same_estimates():
    data = messy_sample()
    close(sf.coxph(FULL, data, init=[12, -12]).params, sf.coxph(FULL, data).params)


def test_columns_constant_within_strata_are_aliased():
    with pytest.warns(sf.SurvformWarning, match="'s' cannot be estimated"):
        fit = sf.coxph(FULL + " + s", messy_sample())
    close(fit.params, [*sf.coxph(FULL, messy_sample()).params, np.nan])


@pytest.mark.parametrize("column", ["I(stop < 3)", "I(-stop)", "I(d == 0)"])
@HINDSIGHT
def test_separation_names_its_term(column):
    data = messy_sample().drop_duplicates("stop")
    with pytest.warns(sf.ConvergenceWarning, match=r"I\("):
        fit = sf.coxph(f"Surv(stop, d) ~ x + {column}", data)
    assert not fit.converged and "NOT CONVERGED" in str(fit)


def test_too_few_iterations_warn():
    with pytest.warns(sf.ConvergenceWarning, match="did not converge.*'z' had"):
        assert not sf.coxph(FULL, messy_sample(), maxiter=1).converged


def test_arrays_give_the_fit_of_the_formula():
    data = messy_sample()
    y = sf.Surv(data.start, data.stop, data.d)
    fit = sf.CoxPH(y, data[["x", "z"]].to_numpy(), strata=data.s, cluster=data.c).fit()
    close(fit.summary_frame(), sf.coxph(FULL, data, cluster="c").summary_frame())
    assert list(fit.params.index) == ["x1", "x2"]


@pytest.mark.parametrize("ties", TIES)
@pytest.mark.parametrize("beta", [[0.3, -0.5], [15.0, 5.0], [150.0, 5.0]])
def test_sorted_rows_give_the_likelihood_of_any_others(ties, beta, monkeypatch):
    data = messy_sample().assign(start=-np.inf)
    data.loc[data.s == data.s[0], "d"] = 0  # so these rows are never at risk of an event
    formula = "Surv(stop, d) ~ x + z + strata(s)"
    small = sf.CoxPH.from_formula(formula, data, weights="w", ties=ties)
    close(small.loglike(beta), brute_loglik(data, np.array(beta), ties), 1e-11)
    score, hessian = small.score(beta), small.hessian(beta)
    monkeypatch.setattr(engine, "SMALL", 0)
    large = sf.CoxPH.from_formula(formula, data, weights="w", ties=ties)
    close(score, large.score(beta), 1e-10)
    close(hessian, large.hessian(beta), 1e-8, 1e-10)
