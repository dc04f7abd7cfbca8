"""Every function on numbers that are hard to compute with. See also test_wide_risks.py.

Under the project's pytest settings a NumPy warning is an error, as is any exception but ours.
"""

import contextlib
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest

import survform as sf
from tests.against_r import brute
from tests.support import close

RIGHT, CAUSES = "Surv(t, d)", "Surv(t, d * cause)"
STATES = "Surv(t, factor(d * cause, 0:2))"
INTERVALS = "Surv(t, ifelse(d == 1, 1.5 * t, Inf), type = 'interval2')"


def verb(name, left=RIGHT, more="", **options):
    def fit(right, data, **given):
        return getattr(sf, name)(f"{left} ~ {right}{more}", data, **options, **given)

    return fit


LIKELIHOODS = {
    "coxph": verb("coxph"),
    "exact": verb("coxph", ties="exact"),
    "marginal": verb("coxph", ties="marginal"),
    "frailty": verb("coxph", more=" + frailty(litter)"),
    "clogit": verb("clogit", "d", " + strata(litter)"),
    "multi-state": verb("coxph", STATES),
    "crr": verb("crr", CAUSES),
    "weibull": verb("survreg"),
    "lognormal": verb("survreg", dist="lognormal"),
    "gompertz": verb("survreg", dist="gompertz"),
    "interval coxph": verb("coxph", INTERVALS),
    "transreg": verb("transreg"),
    "discretereg": verb("discretereg", "Surv(ceiling(2 * pmin(t, 3)), d)"),
}
SMOOTH = LIKELIHOODS | {
    "aareg": verb("aareg"),
    "addreg": verb("addreg"),
    "mrlreg": verb("mrlreg"),
    "rmstreg": verb("rmstreg", tau=1),
}
REGRESSIONS = SMOOTH | {
    "firth": verb("coxph", firth=True),
    "aftreg": verb("aftreg"),
    "ahreg": verb("ahreg"),
    "crq": verb("crq", quantiles=[0.3]),
}
PLAIN = ["survfit", "survdiff", "pepe_fleming", "renyi_test", "maxcombo", "cox_f_test", "pyears"]
GROUPED = {name: verb(name) for name in [*PLAIN, "median_followup", "concordance"]} | {
    "aalen-johansen": verb("survfit", STATES),
    "turnbull": verb("survfit", INTERVALS, n_boot=20),
    "interval survdiff": verb("survdiff", INTERVALS),
    "cuminc": verb("cuminc", CAUSES),
    "lifetable": verb("lifetable", breaks=[0, 1, 2, np.inf]),
    "mean_cumulative": verb("mean_cumulative", "Surv(0 * t, t, d)", id="row"),
}


def sample(n=60):
    rng, row = np.random.default_rng(0), np.arange(n)
    x, z = rng.normal(size=n), row % 2
    columns = {"t": rng.exponential(np.exp(0.3 * z - 0.5 * x)) + 0.01, "x": x, "z": z, "row": row}
    columns |= {"d": (rng.random(n) < 0.75).astype(int), "v": rng.normal(size=n)}
    return pd.DataFrame(columns | {"cause": rng.integers(1, 3, n), "litter": row // 6})


DATA = sample()
NOISE = {f"a{j}": np.random.default_rng(j).normal(size=20) for j in range(6)}
ONE_EVENT = DATA.assign(d=(DATA.t.rank() == 21).astype(int), cause=1)
WIDE = DATA.head(20).assign(d=[1, 0, 0, 0, 0] * 4, cause=1, **NOISE)
HARD = {
    "one event": ("x + z", ONE_EVENT, None),
    "all tied": ("x + z", DATA.assign(t=3.0), None),
    "more columns than events": (" + ".join(["x", "v", *NOISE]), WIDE, None),
    "collinear": ("x + v", DATA.assign(v=DATA.x + 1e-9 * DATA.v), None),
    "outlier": ("x + z", DATA.assign(x=DATA.x.mask(DATA.row == 3, -1e4)), None),
    "uneven weights": ("x + z", DATA, np.logspace(-8, 8, 60)),
}


def caught(function, *arguments, **options):
    """The result, and survform's own warnings."""
    with warnings.catch_warnings(record=True) as given:
        warnings.simplefilter("error")
        warnings.simplefilter("always", sf.SurvformWarning)
        return function(*arguments, **options), given


def use(result, data):
    """Ask a result for what it offers. It may refuse, but only with one of our errors."""
    calls = [("__str__",), ("hazard_ratios",), ("residuals",), ("basehaz",), ("survfit", data)]
    calls += [("get_prediction", data), ("at", [0.5, 1]), ("rmst", 1), ("median",)]
    for name, *arguments in calls if hasattr(result, "summary") else ():
        with contextlib.suppress(sf.SurvformError):
            if hasattr(result, name):
                caught(getattr(result, name), *arguments)


@pytest.mark.parametrize("case", HARD)
@pytest.mark.parametrize("name", REGRESSIONS | GROUPED)
def test_hard_data_give_a_finite_result_a_warning_or_our_error(name, case):
    right, data, weights = HARD[case]
    function, right = (GROUPED[name], "z") if name in GROUPED else (REGRESSIONS[name], right)
    try:
        result, warned = caught(function, right, data, weights=weights)
    except sf.SurvformError:
        assert case not in ("collinear", "outlier")
        return
    use(result, data.head(2))
    if name in REGRESSIONS:
        assert result.converged or (warned and result.notes)
        assert warned or np.isfinite(np.array([result.params, result.bse])).all()
        assert case != "collinear" or "cannot be estimated" in str(warned[0].message)
    elif hasattr(result, "pvalue"):
        assert warned or 0 <= result.pvalue <= 1


@pytest.mark.parametrize("case", ["one event", "more columns than events"])
@pytest.mark.parametrize("name", LIKELIHOODS)
def test_an_infinite_estimate_is_not_converged(name, case):
    fit, warned = caught(LIKELIHOODS[name], *HARD[case][:2])
    assert not fit.converged
    assert any(issubclass(warning.category, sf.ConvergenceWarning) for warning in warned)


@pytest.mark.parametrize("far", [20, 40, 100])
@pytest.mark.parametrize("name", ["coxph", "marginal", "crr", "interval coxph", "discretereg"])
def test_an_infinite_estimate_that_starts_far_out_is_not_converged(name, far):
    with pytest.warns(sf.ConvergenceWarning, match="'z'"):
        fit = LIKELIHOODS[name]("x + z", DATA.assign(d=DATA.d * (1 - DATA.z)), init=[0, -far])
    assert not fit.converged


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_a_search_that_is_cut_short_is_not_converged(name):
    with pytest.warns(sf.ConvergenceWarning):
        assert not LIKELIHOODS[name]("x + z", DATA, maxiter=1).converged


def test_a_frailty_fit_to_separated_data_is_not_converged():
    with pytest.warns(sf.ConvergenceWarning):
        assert not LIKELIHOODS["frailty"]("x", DATA.assign(x=-DATA.t)).converged


def test_a_stratum_without_events_has_no_scale():
    data = DATA.assign(s=DATA.t < 0.1, d=DATA.d * (DATA.t >= 0.1))
    with pytest.warns(sf.ConvergenceWarning, match="infinite"):
        assert not sf.survreg("Surv(t, d) ~ x + strata(s)", data, dist="gaussian").converged


def test_the_summary_of_a_gamma_fit_to_one_time_says_that_it_did_not_converge():
    fit, _ = caught(sf.survreg, "Surv(t, d) ~ x + z", DATA.assign(t=3.0), dist="gamma")
    assert not fit.converged and "converge" in caught(str, fit)[0].lower()


def last_slope(fit, column):
    """The estimate of a column and its error; in a multi-state fit, for the last transition."""
    name = [name for name in fit.params.index if name.endswith(column)][-1]
    return np.array([fit.params[name], fit.bse[name]])


@pytest.mark.parametrize("name", SMOOTH)
def test_a_quadratic_in_calendar_years_has_the_curvature_of_a_centred_one(name):
    data = DATA.assign(x=np.round(5 * DATA.x))
    years = SMOOTH[name]("x + I(x^2)", data.assign(x=data.x + 2005))
    assert years.converged
    close(last_slope(years, "I(x^2)"), last_slope(SMOOTH[name]("x + I(x^2)", data), "I(x^2)"), 1e-4)


@pytest.mark.parametrize("name", SMOOTH)
def test_nearly_collinear_columns_give_the_rescaled_slope_of_their_difference(name):
    near = SMOOTH[name]("x + v", DATA.assign(v=DATA.x + 1e-4 * DATA.v))
    assert near.converged
    close(last_slope(near, "v") * 1e-4, last_slope(SMOOTH[name]("x + v", DATA), "v"), 1e-4)


@cache
def weighted(name, size):
    return caught(SMOOTH[name], "x + z", DATA, weights=np.full(60, size))[0]


@pytest.mark.parametrize("size", [1e-12, 1e12 + 0.5])
@pytest.mark.parametrize("name", sorted(set(SMOOTH) - {"exact", "marginal", "clogit", "frailty"}))
def test_the_size_of_the_weights_changes_no_estimate(name, size):
    assert weighted(name, size).converged
    close(weighted(name, size).params, weighted(name, 0.5).params, 1e-6)


@pytest.mark.parametrize("size", [1e-12, 1e12 + 0.5])
@pytest.mark.parametrize("name", ["survfit", "aalen-johansen", "cuminc"])
def test_the_size_of_the_weights_changes_no_curves_standard_error(name, size):
    got, want = (GROUPED[name]("z", DATA, weights=np.full(60, w)).at([0.5, 1]) for w in (size, 0.5))
    close(got[["std_err", "lower", "upper"]], want[["std_err", "lower", "upper"]])


@pytest.mark.parametrize("name", ["survfit", "aalen-johansen", "cuminc"])
def test_curves_warn_of_weights_that_cost_their_errors_all_digits(name):
    with pytest.warns(sf.SurvformWarning, match="weights run from 1e-08 to 1e"):
        GROUPED[name]("z", DATA, weights=HARD["uneven weights"][2], cluster="litter")


@pytest.mark.parametrize("case", ["all tied", "outlier", "uneven weights"])
def test_cox_fits_to_hard_data_match_brute_force(case):
    right, data, weights = HARD[case]
    fit = sf.coxph(f"{RIGHT} ~ {right}", data, weights=weights, robust=False)
    rows = data.assign(start=0, stop=data.t, s=0, o=0.0, w=1.0 if weights is None else weights)
    truth = brute.Cox(rows, data[["x", "z"]].to_numpy(), fit.params.to_numpy())
    cov = np.linalg.inv(truth.information)
    close(cov @ truth.scores.sum(axis=0) / fit.bse, [0, 0], atol=1e-6)
    close(fit.cov_params(), cov, 1e-6, 0)
    close(fit.llf, truth.loglik, 1e-10)


def test_a_fit_to_one_event_matches_its_closed_form():
    """With x at -1, 0 and 2 and the event at 0, the score is zero where exp(3 b) is a half."""
    fit = sf.coxph("Surv(t, d) ~ x", {"t": [2, 1, 3], "d": [0, 1, 0], "x": [-1, 0, 2]})
    close(fit.params, [-np.log(2) / 3])


@pytest.mark.parametrize(("light", "heavy"), [(0.01, 1e3), (1, 1e6)])
def test_a_rare_level_in_a_large_sample_is_not_called_infinite(light, heavy):
    data = DATA.assign(z=1 * (DATA.t.rank() == 8), start=0, stop=DATA.t, s=0, o=0.0)
    data["w"] = np.where(data.z, light, heavy)
    fit = sf.coxph("Surv(t, d) ~ x + z", data, weights=sf.Counts("w"))
    truth = brute.Cox(data, data[["x", "z"]].to_numpy(), fit.params.to_numpy())
    assert fit.converged
    close(np.linalg.solve(truth.information, truth.scores.sum(axis=0)), [0, 0], atol=1e-6)


def test_cox_zph_of_a_fit_that_overflowed_gives_a_result_or_our_error():
    data = {"start": [0, 0, 0, 1, 0], "t": [1, 2, 3, 4, 5], "x": [1.3, 1.299, 0.5, 0.1, 0]}
    fit, _ = caught(sf.coxph, "Surv(start, t, d) ~ x", data | {"d": [1] * 5})
    assert not fit.converged
    with contextlib.suppress(sf.SurvformError):
        caught(sf.cox_zph, fit, "identity")
