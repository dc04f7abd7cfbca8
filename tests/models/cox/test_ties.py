"""The exact likelihoods against enumeration and closed forms."""

from itertools import combinations, permutations

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import survform as sf
from tests.support import close, messy_sample, numerical_jacobian

FULL = "Surv(start, stop, d) ~ x + z + strata(s)"
EXACT = pytest.mark.parametrize("ties", ["exact", "marginal"])


def enumerated(data, beta, ties):
    """The log likelihood as a sum over subsets of those at risk, or over orders of the events."""
    risk, total = np.exp(data[["x", "z"]].to_numpy() @ beta), 0.0
    for (s, t), events in data[data.d == 1].groupby(["s", "stop"]):
        at_risk = risk[(data.s == s) & (data.start < t) & (data.stop >= t)]
        failing = risk[events.index]
        if ties == "exact":
            total += np.log(failing.prod() / sum(map(np.prod, combinations(at_risk, len(failing)))))
        else:
            orders = np.array(list(permutations(failing)))
            left = at_risk.sum() - orders.cumsum(axis=1) + orders
            total += np.log((orders / left).prod(axis=1).sum())
    return total


@EXACT
@pytest.mark.parametrize("beta", [[0.4, -0.7], [3.0, 2.0]])
def test_the_likelihood_and_its_derivatives_are_those_of_enumeration(ties, beta):
    data = messy_sample(40, 3)
    model = sf.CoxPH.from_formula(FULL, data, ties=ties)
    close(model.loglike(beta), enumerated(data, beta, ties), 1e-9)
    close(model.score(beta), numerical_jacobian(model.loglike, beta), 1e-6)
    close(model.hessian(beta), numerical_jacobian(model.score, beta), 1e-6)


@EXACT
def test_weights_are_counts(ties):
    data = messy_sample()
    weighted = sf.coxph(FULL, data, ties=ties, weights="k", cluster="c")
    repeated = sf.coxph(FULL, data.loc[data.index.repeat(data.k)], ties=ties, cluster="c")
    close(weighted.summary_frame(), repeated.summary_frame())
    close(weighted.llf, repeated.llf, 1e-10)
    with pytest.raises(sf.OptionError, match="fractional weights"):
        sf.coxph(FULL, data, ties=ties, weights="w")


@EXACT
@pytest.mark.parametrize("kind", ["score", "schoenfeld"])
def test_residuals_add_up_to_the_score_of_each_stratum(ties, kind):
    data, beta = messy_sample(), [0.3, 0.2]
    fit = sf.coxph(FULL, data, ties=ties, init=beta, maxiter=0)
    part = sf.CoxPH.from_formula(FULL, data[data.s == 1], ties=ties).score(beta)
    close(fit.residuals(kind).groupby(data.s).sum().loc[1], part)


@EXACT
def test_zph_is_the_score_test_of_a_time_interaction(ties):
    data = messy_sample()
    fit = sf.coxph(FULL, data, ties=ties)
    wider = fit.update(". ~ . + tt(x)", tt=lambda x, t: x * np.log(t))
    want = wider.score_test(terms="tt(x)").statistic
    close(sf.cox_zph(fit, "log").table.loc["x", "statistic"], want, 1e-6)


@pytest.mark.parametrize("as_counts", [False, True])
def test_thousands_of_ties_give_the_noncentral_hypergeometric(as_counts):
    counts = {"x": [1, 1, 0, 0], "y": [1, 0, 1, 0], "n": [1500, 2500, 1200, 3800]}
    rows = pd.DataFrame(counts).pipe(lambda t: t.loc[t.index.repeat(t.n)])
    cases = np.arange(2701)
    log_ways = stats.hypergeom.logpmf(cases, 9000, 4000, 2700)
    fit = sf.clogit("y ~ x", counts, weights="n") if as_counts else sf.clogit("y ~ x", rows)
    # At the estimate, the exposed cases have the observed mean, and the information as variance.
    chance = special.softmax(log_ways + cases * fit.params["x"])
    close(chance @ cases, 1500, 1e-10)
    close(fit.bse, (chance @ (cases - 1500) ** 2) ** -0.5, 1e-8)


def test_the_marginal_null_likelihood_counts_the_subsets_of_hundreds_of_ties():
    data = {"t": [1] * 400 + [2] * 250 + [3] * 50, "x": np.arange(700) % 3}
    want = -np.log(special.comb(700, 400)) - np.log(special.comb(300, 250))
    close(sf.coxph("Surv(t) ~ x", data, ties="marginal").llnull, want, 1e-11)


@EXACT
def test_separation_and_aliasing_warn_under_exact_ties(ties):
    data = messy_sample().assign(early=lambda t: 1.0 * (t.stop < 4))
    with pytest.warns(sf.ConvergenceWarning, match="early.*infinite"):
        assert not sf.coxph("Surv(stop, d) ~ x + early", data, ties=ties).converged
    with pytest.warns(sf.SurvformWarning, match="'s' cannot be estimated"):
        fit = sf.coxph(FULL + " + s", data, ties=ties)
    close(fit.llnull, sf.coxph("Surv(start, stop, d) ~ strata(s)", data, ties=ties).llf)


def test_matched_pairs_give_the_ratio_of_discordant_pairs():
    exposed = [1, 0] * 9 + [0, 1] * 3 + [1, 1] * 4
    data = {"case": [1, 0] * 16, "x": exposed, "pair": np.arange(32) // 2}
    fit = sf.clogit("case ~ x + strata(pair)", data)
    close([fit.params["x"], fit.bse["x"]], [np.log(3), np.sqrt(1 / 9 + 1 / 3)])
    close(fit.update(firth=True).params, np.log(9.5 / 3.5))  # Firth adds a half to each count
    assert "OR" in str(fit)
    with pytest.raises(sf.OptionError, match="no time scale"):
        fit.survfit()
    with pytest.raises(sf.FormulaError, match="which rows are cases"):
        sf.clogit("Surv(pair, case) ~ x", data)
