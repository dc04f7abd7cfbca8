"""The calibration intercept, slope and curve by each method, and the choice among the methods."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from statsmodels.api import GLM, add_constant, families

import survform as sf
from tests.support import close

TIME = 0.8
Z = stats.norm.isf(0.025)
CLOGLOG = families.Binomial(families.links.CLogLog())


def sample(n, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    event, end = rng.exponential(np.exp(-0.7 * x)), rng.uniform(0, 4, n)
    table = {"t": np.minimum(event, end), "d": 1 * (event <= end), "x": x, "g": np.arange(n) % 2}
    table |= {"risk": -np.expm1(-np.exp(x - 0.5)), "w": rng.uniform(0.5, 2, n)}
    return pd.DataFrame(table).assign(cause=lambda d: d["d"] * (1 + (d.index % 3 == 0)))


OLD, NEW = sample(300), sample(300, 1)
CLOGLOG_RISK = (NEW["x"] - 0.5).to_numpy()


def calibration(data, method, **options):
    scores = sf.assess(data["risk"], TIME, data, "Surv(t, d)", calibration=method, **options)
    return scores.calibration.iloc[0]


def method_of(scores):
    return dict(scores._facts)["Calibration"].split()[0]


def test_ipcw_is_a_weighted_binomial_regression():
    # statsmodels' GLM, with the weights of a Kaplan-Meier curve of the censoring times.
    uncensored = stats.ecdf(stats.CensoredData.right_censored(NEW["t"], NEW["d"] == 1)).sf
    case = ((NEW["t"] <= TIME) & (NEW["d"] == 1)).to_numpy()
    weights = (case | (NEW["t"] > TIME)) / uncensored.evaluate(np.minimum(NEW["t"], TIME))

    def fitted(x, offset=None):
        model = GLM(1.0 * case, x, CLOGLOG, offset, freq_weights=weights.to_numpy())
        return model.fit(tol=1e-12)

    # Harrell's restricted cubic spline, with knots at the 10th, 50th and 90th centiles.
    knots = np.quantile(CLOGLOG_RISK, [0.1, 0.5, 0.9])
    cubes = np.maximum(CLOGLOG_RISK[:, None] - knots, 0) ** 3
    bend = cubes @ [knots[2] - knots[1], knots[0] - knots[2], knots[1] - knots[0]]
    curve = fitted(add_constant(np.column_stack([CLOGLOG_RISK, bend]))).mu
    want = [
        fitted(np.ones(len(NEW)), CLOGLOG_RISK).params[0],
        fitted(add_constant(CLOGLOG_RISK)).params[1],
        np.abs(curve - NEW["risk"]).mean(),
    ]
    close(calibration(NEW, "ipcw")[["intercept", "slope", "ici"]].astype(float), want, 1e-5)


def test_pseudo_is_least_squares_on_pseudo_values():
    # scipy's least squares, and the sandwich from its Jacobian.
    values = 1 - sf.pseudo(sf.survfit("Surv(t, d) ~ 1", NEW), TIME)[TIME].to_numpy()
    best = optimize.least_squares(
        lambda b: values + np.expm1(-np.exp(b[0] + b[1] * CLOGLOG_RISK)), [0, 1], ftol=1e-14
    )
    influence = (best.jac * best.fun[:, None]) @ np.linalg.inv(best.jac.T @ best.jac)
    want = best.x[1] + np.array([0, Z]) * np.linalg.norm(influence[:, 1])
    close(calibration(NEW, "pseudo")[["slope", "slope_upper"]].astype(float), want, 1e-5)


def test_the_standard_errors_of_ipcw_are_numerical_derivatives():
    data = NEW.assign(c=NEW.index % 12)
    names, step = ["intercept", "slope"], 1e-5
    row = calibration(data, "ipcw", weights="w", cluster="c")
    heavier = [data.assign(w=data["w"] * (1 + step * (data["c"] == k))) for k in range(12)]
    moved = pd.DataFrame([calibration(one, "ipcw", weights="w")[names] for one in heavier])
    want = np.linalg.norm((moved - row[names]).to_numpy(float) / step, axis=0)
    close([(row[f"{name}_upper"] - row[name]) / Z for name in names], want, 1e-3)


@pytest.mark.parametrize("method", ["ipcw", "pseudo"])
def test_counts_are_repeated_rows(method):
    data = NEW.assign(k=1 + NEW.index % 3)
    repeated = data.loc[data.index.repeat(data["k"])].reset_index(drop=True)
    counted = calibration(data, method, weights=sf.Counts("k"))
    close(counted.iloc[1:].astype(float), calibration(repeated, method).iloc[1:].astype(float))


@pytest.mark.parametrize("method", ["ipcw", "pseudo"])
def test_two_distinct_risks_are_calibrated_to_their_groups_shares(method):
    # Without censoring the regression is saturated, so it fits each group's share of cases.
    data = NEW.assign(d=1, risk=np.where(NEW["x"] > NEW["x"].median(), 0.7, 0.3))
    shares = (data["t"] <= TIME).groupby(data["risk"]).transform("mean")
    close(calibration(data, method)["ici"], (shares - data["risk"]).abs().mean(), 1e-6)


@pytest.mark.parametrize(
    ("verb", "formula", "options", "method"),
    [
        ("coxph", "Surv(t, d) ~ x", {}, "cox"),
        ("crr", "Surv(t, cause) ~ x", {"cause": 1}, "cox"),
        ("survreg", "Surv(t, d) ~ x", {"dist": "weibull"}, "cox"),
        ("survreg", "Surv(t, d) ~ x", {"dist": "lognormal"}, "ipcw"),
        ("survreg", "Surv(t, d) ~ x + strata(g)", {}, "ipcw"),
        ("coxph", "Surv(t, d) ~ x + strata(g)", {}, "ipcw"),
        ("coxph", "Surv(t, factor(cause)) ~ x", {}, "ipcw"),
        ("coxph", "Surv(ceiling(t * 3) / 3, d) ~ x", {}, "ipcw"),
    ],
)
def test_the_default_is_cox_only_where_that_is_valid(verb, formula, options, method):
    fit = getattr(sf, verb)(formula, OLD, **options)
    assert method_of(sf.assess(fit, TIME, NEW)) == method


def test_an_array_among_the_models_makes_the_default_ipcw():
    models = {"fit": sf.coxph("Surv(t, d) ~ x", OLD), "array": NEW["risk"]}
    assert "ipcw" in str(sf.assess(models, TIME, NEW))


def test_cox_warns_where_it_is_seen_to_be_invalid():
    fit = sf.survreg("Surv(t, d) ~ x", OLD, dist="lognormal")
    with pytest.warns(sf.SurvformWarning, match="not proportional"):
        assert method_of(sf.assess(fit, TIME, NEW, calibration="cox")) == "cox"


@pytest.mark.parametrize("method", ["ipcw", "pseudo"])
def test_risks_that_separate_the_cases_have_no_slope(method):
    data = NEW.assign(d=1, risk=np.exp(-NEW["t"]))
    with pytest.warns(sf.SurvformWarning, match="separate the cases"):
        assert np.isnan(calibration(data, method)["slope"])


def test_a_saved_assessment_keeps_its_method(tmp_path):
    scores = sf.assess(NEW["risk"], TIME, NEW, "Surv(t, d)", calibration="pseudo")
    scores.save(tmp_path / "scores")
    assert sf.load(tmp_path / "scores").calibration.equals(scores.calibration)


def test_censoring_that_depends_on_the_risks_warns_unless_it_is_modelled():
    data = sample(1000)
    end = np.random.default_rng(5).exponential(2 * np.exp(-0.8 * data["x"]))
    data = data.assign(t=np.minimum(data["t"], end), d=data["d"] * (data["t"] <= end))
    with pytest.warns(sf.SurvformWarning, match="Censoring depends on the risks"):
        calibration(data, "ipcw")
    # The true log hazard is 0.7 x, and that of the risks is x.
    row = calibration(data, "ipcw", censoring="~ x")
    assert row["slope_lower"] < 0.7 < row["slope_upper"]
