"""Rare kinds of data and formula, with R's values from tests/r/regressions.R."""

import numpy as np
import pandas as pd
import pytest

import survform as sf
from tests.support import FEW_CLUSTERS, close, frozen

R = frozen("regressions")
ALIASED = "Surv(time, status) ~ factor(ph.ecog) + I(ph.ecog > 0) + age"
BASE = pd.DataFrame({"id": [1, 2], "t": [10, 6], "d": [1, 0]})
DOSES = {"id": [1, 1, 2], "day": [2, 5, 3], "dose": [4, 1, 7]}


def aliased(verb, data):
    with pytest.warns(sf.SurvformWarning, match="cannot be estimated"):
        return verb(ALIASED, data)


def test_drop1_lets_an_aliased_column_take_the_place_of_a_term(lung):
    table = aliased(sf.coxph, lung).drop1()
    close(table.iloc[[0, 2]][["statistic", "df", "aic"]], R["cox_drop1"], 1e-6)
    assert table["df"].iloc[1] == 0
    first = aliased(sf.survreg, lung).drop1().iloc[0]
    close(first[["statistic", "df"]], [R["survreg_drop1"], 2], 1e-6)


def merged(**columns):
    rows = sf.tmerge(BASE, BASE, "id", death="event(t, d)")
    return sf.tmerge(rows, DOSES, "id", **columns)


def test_tmerge_starts_a_covariate_as_r_does():
    rows = merged(
        total="cumtdc(day, dose)",
        from0="cumtdc(day, dose, 0)",
        from2="cumtdc(day, dose, 2)",
        latest="tdc(day, dose, 9)",
        count="cumtdc(day)",
    )
    close(rows, np.array(R["merged"], float))


def test_tmerge_starts_text_from_one_value():
    rows = merged(size="tdc(day, ifelse(dose > 2, 'high', 'low'), 'none')")
    assert rows["size"].tolist() == ["none", "high", "low", "none", "high"]
    with pytest.raises(sf.FormulaError, match="must be one value"):
        merged(latest="tdc(day, dose, dose)")


def test_a_state_that_one_subject_visits_has_an_aliased_coefficient_as_in_r():
    formula = "Surv(start, stop, factor(to, c('censor', 'ill', 'dead'))) ~ x"
    with pytest.warns(sf.SurvformWarning, match="ill->dead: 'x' cannot be estimated"):
        fit = sf.coxph(formula, R["paths"], id="id")
    close(fit.params, np.array(R["lone"]["params"], float), 1e-6)
    close(fit.bse.iloc[:2], R["lone"]["se"][:2], 1e-6)


@FEW_CLUSTERS
def test_a_robust_variance_of_zero_gives_no_test():
    """In each cluster the scores of the two levels cancel, so the sandwich is exactly zero."""
    data = {"t": np.repeat([1, 2, 3], 2), "d": [1] * 6, "z": [0.1, 0.7] * 3}
    with pytest.warns(sf.SurvformWarning, match="'z' has no robust variance"):
        fit = sf.coxph("Surv(t, d) ~ z", data, cluster="t")
    assert np.isnan(fit.pvalues["z"])


@pytest.mark.parametrize("seed", range(6))
def test_strata_that_disagree_reach_the_higher_maximum(seed):
    """The expected value is the top of the profile likelihood of the mean, on a fine grid."""
    rng = np.random.default_rng(seed)
    s = np.repeat([0, 1], [8, 12])
    t = np.where(s, rng.normal(10, 0.5, 20), rng.normal(0, 0.02, 20))
    fit = sf.survreg("Surv(t) ~ strata(s)", {"t": t, "s": s}, dist="gaussian")
    means = np.linspace(-1, 11, 120_001)[:, None]
    profile = sum(
        -len(v) / 2 * (np.log(2 * np.pi * ((v - means) ** 2).mean(axis=1)) + 1)
        for v in (t[:8], t[8:])
    )
    close(fit.llf, profile.max(), 1e-5)
