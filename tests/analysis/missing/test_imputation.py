"""Substantive-model-compatible imputation: its sampler, its estimates and its warnings."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import survform as sf
from survform.analysis.missing.covariate_models import NormalProposal
from survform.analysis.missing.outcome_model import log_acceptance
from survform.analysis.missing.sampler import draw_codes
from tests.simulations import imputation as studies
from tests.support import close

Y = "Surv(time, status) ~ "
LUNG = sf.datasets.load("lung").assign(
    pair=np.arange(228) // 2,
    entry=lambda d: d["time"] * np.linspace(0, 0.5, 228),
    seen=lambda d: pd.Timestamp("2020") + d["meal.cal"] * pd.Timedelta(days=1),
    grade=lambda d: pd.cut(d["pat.karno"], [0, 60, 80, 100], labels=list("abc"), ordered=False),
)


@pytest.mark.parametrize(
    ("hazard", "failed"),
    [(1.0, True), (2.0, False), (0.01, True), (1e-7, True)],
    ids=["event", "censored", "early event", "event that is never accepted"],
)
def test_draws_follow_the_proposal_times_the_likelihood(hazard, failed):
    values, n = np.linspace(-4, 5, 60), 4000
    edges = np.r_[-np.inf, (values[1:] + values[:-1]) / 2, np.inf]

    def judge(rows, codes):
        return log_acceptance(np.log(hazard) + values[codes, None], np.full((len(rows), 1), failed))

    proposal = NormalProposal(np.zeros(n), 1.0, edges)
    codes = draw_codes(proposal, judge, n, len(values), np.random.default_rng(0))
    # By brute force: each interval's normal probability times the Poisson likelihood.
    mass = np.diff(stats.norm.cdf(edges)) * stats.poisson.pmf(int(failed), hazard * np.exp(values))
    observed = np.bincount(codes, minlength=len(values)).cumsum() / n
    close(observed, mass.cumsum() / mass.sum(), 0, 1.63 / np.sqrt(n))  # Kolmogorov's 1% point


# Rare events say too little for this test, and small strata get a warning.
@pytest.mark.parametrize(
    "scenario", [s for s in studies.SCENARIOS if s not in (studies.rare, studies.small_strata)]
)
def test_a_simulated_effect_is_recovered_within_a_tenth(scenario):
    rng = np.random.default_rng(1)
    rows, formula, name, truth = scenario(rng, 10_000)
    (table,) = sf.impute(formula, studies.with_missing(rng, rows), 1, cycles=4)
    analyse = sf.survreg if scenario is studies.weibull else sf.coxph
    params = analyse(formula.replace("factor(cause)", "cause == 1"), table).params
    close(params[name] if isinstance(name, str) else params.iloc[name], truth, 0.1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "formula",
    [
        Y + "sex * wt.loss + log(meal.cal)",
        Y + "pspline(wt.loss) + cut(meal.cal, 3)",
        Y + "wt.loss * strata(sex) + offset(meal.cal / 1000)",
        Y + "wt.loss + interaction(grade, ph.ecog)",
        "Surv(entry, time, status) ~ wt.loss + age",
    ],
)
def test_sound_models_are_filled_with_observed_values_in_silence(formula):
    (table,) = sf.impute(formula, LUNG, 1, ["seen"], cycles=2)
    assert table["wt.loss"].isin(LUNG["wt.loss"].dropna()).all()
    assert table["seen"].isin(LUNG["seen"].dropna()).all()


def test_no_value_is_imputed_that_leaves_a_term_undefined():
    data = LUNG.assign(x=LUNG["age"].where(LUNG.index % 3 > 0), floor=LUNG["age"] - 5.5)
    (table,) = sf.impute(Y + "sqrt(x - floor)", data, 1, cycles=2)
    assert (table["x"] > table["floor"]).all()


def test_an_unknown_frailty_group_is_not_imputed():
    (table,) = sf.impute(Y + "wt.loss + frailty(inst)", LUNG, 1, cycles=2)
    assert table["inst"].equals(LUNG["inst"])


@pytest.mark.parametrize(
    ("right", "method", "message"),
    [
        ("tvc(wt.loss, breaks = 200)", None, "assume proportional hazards"),
        ("wt.loss + strata(ph.ecog)", None, "has missing values"),
        ("wt.loss + (1 + age | sex)", None, "the same slopes"),
        ("wt.loss + strata(pair)", None, "converge slowly"),
        ("wt.loss + frailty(pair)", None, "average under 10 rows"),
        ("wt.loss + cluster(pair)", None, "without regard to cluster"),
        ("rank(wt.loss)", None, 'method="chained" is used'),
        ("sex * wt.loss", "chained", "weaken 'sex:wt.loss'"),
        ("I(sex * wt.loss)", "chained", "linear in each column"),
        ("wt.loss + I(wt.loss^2)", "chained", "linear in each column"),
        ("wt.loss + strata(sex)", "chained", "one baseline hazard"),
        ("wt.loss + (1 | sex)", "chained", "numeric labels"),
    ],
)
def test_what_cannot_be_honoured_warns(right, method, message):
    with pytest.warns(sf.SurvformWarning, match=message):
        sf.impute(Y + right, LUNG, 1, method=method, cycles=1)


def test_chained_equations_warn_of_strong_effects():
    rng = np.random.default_rng(0)
    rows, formula, *_ = studies.strong(rng, 500)
    with pytest.warns(sf.SurvformWarning, match="shrink the effects"):
        sf.impute(formula, studies.with_missing(rng, rows), 1, method="chained")


def test_too_few_cycles_warn():
    with pytest.warns(sf.SurvformWarning, match="may not have converged"):
        sf.impute(Y + "age", LUNG.assign(age=LUNG["age"][:50]), 1, cycles=2)


def test_values_beyond_the_observed_range_warn():
    x = (LUNG["age"] + np.sin(LUNG.index)).where(LUNG["age"] < 68)
    with pytest.warns(sf.SurvformWarning, match="beyond all the observed"):
        sf.impute(Y + "x + age", LUNG.assign(x=x), 1)


def test_split_follow_up_warns_in_any_order():
    split = sf.surv_split(Y + "wt.loss", LUNG, cut=[100, 300]).sample(frac=1, random_state=0)
    with pytest.warns(sf.SurvformWarning, match="one row for each patient"):
        sf.impute("Surv(tstart, time, status) ~ wt.loss", split, 1, cycles=1)


@pytest.mark.parametrize(
    ("right", "method", "error"),
    [
        ("rank(wt.loss)", "smcfcs", sf.FormulaError),
        ("wt.loss + factor()", None, sf.FormulaError),
        ("wt.loss", "mice", sf.OptionError),
    ],
)
def test_bad_requests_are_refused(right, method, error):
    with pytest.raises(error):
        sf.impute(Y + right, LUNG, 1, method=method)


@pytest.mark.parametrize("seed", range(4))
def test_a_seed_gives_the_same_draws_whatever_the_rounding_error(seed):
    rng = np.random.default_rng(seed)
    stop = np.ceil(20 * rng.exponential(size=90))
    data = pd.DataFrame({"start": stop * rng.random(90) / 2, "stop": stop})
    data = data.assign(d=rng.random(90) < 0.7, b=rng.integers(0, 2, 90))
    x = np.where(rng.random(90) < 0.8, rng.normal(size=90), np.nan)

    def draws(x):
        completed = sf.impute("Surv(start, stop, d) ~ x + b", data.assign(x=x), m=3, seed=0)
        return np.array([each["x"] for each in completed])

    np.testing.assert_allclose(draws(np.nextafter(x, np.inf)), draws(x), atol=1e-6)
