"""Size, coverage and bias of the Cox model's tests and intervals. Run from the project's root."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

import survform as sf

NOMINAL = {"size": 0.05, "coverage": 0.95, "bias": 0.0}
NEW = pd.DataFrame({"x": [0.5], "z": [1]})


def sample(rng, n=200, effect=-0.5, frailty=1.0):
    """Exponential times with hazard exp(0.5 x + effect z), where z depends on x."""
    x = rng.normal(size=n)
    z = (rng.random(n) < special.expit(x)).astype(int)
    time, end = rng.exponential(np.exp(-0.5 * x - effect * z) / frailty), rng.uniform(0.2, 4, n)
    return pd.DataFrame({"t": np.minimum(time, end), "d": time <= end, "x": x, "z": z})


def covers(table, truth):
    row = table.iloc[0] if table.ndim == 2 else table
    return row["lower"] <= truth <= row["upper"]


def standardised_mean(z):
    x, weights = np.polynomial.hermite_e.hermegauss(30)
    rate = np.exp(0.5 * x - 0.5 * z)
    return weights @ (-np.expm1(-rate) / rate) / weights.sum()


def predictions(rng):
    data, rate = sample(rng), np.exp(-0.25)
    fit = sf.coxph("Surv(t, d) ~ x + z", data)
    yield "cox_zph", "size", sf.cox_zph(fit).pvalue < 0.05
    truths = {"survival": np.exp(-rate), "cumhaz": rate, "rmst": -np.expm1(-rate) / rate}
    for kind, truth in truths.items():
        yield f"Cox predicted {kind}", "coverage", covers(fit.get_prediction(NEW, kind, 1), truth)
    median = fit.get_prediction(NEW, "quantile").fillna(np.inf)
    yield "Cox predicted median", "coverage", covers(median, np.log(2) / rate)
    adjusted, means = fit.adjusted_curves("z"), [standardised_mean(z) for z in (0, 1)]
    yield "standardised RMST", "coverage", covers(adjusted.rmst(1), means[0])
    gain = adjusted.compare("rmst", 1)
    yield "standardised RMST difference", "coverage", covers(gain, means[1] - means[0])
    ratio = fit.update(". ~ x + strata(z)").baseline_ratio(1)
    yield "cumulative hazard ratio", "coverage", covers(ratio, np.exp(-0.5))
    smooth = fit.update(". ~ x + tvc(z, df = 3)")
    yield "smooth tvc coefficient", "coverage", covers(smooth.coefficient_curve("z", 0.5), -0.5)
    survival = smooth.get_prediction(NEW, "survival", 1)
    yield "survival under a smooth tvc", "coverage", covers(survival, truths["survival"])


def splines(rng):
    data = sample(rng).assign(u=rng.uniform(size=200))
    fit = sf.coxph("Surv(t, d) ~ z + pspline(x) + pspline(u)", data)
    yield "pspline term, Wald", "size", fit.wald_test(terms="pspline(u)").pvalue < 0.05
    yield "pspline term, LR", "size", fit.lr_test(terms="pspline(u)").pvalue < 0.05
    yield "pspline non-linearity", "size", fit._global_tests()[4].pvalue < 0.05


def grouped_times(rng):
    data = sample(rng)
    times = np.ceil(3 * rng.exponential(np.exp(-0.5 * data.x + 0.5 * data.z)))
    data = data.assign(t=np.minimum(times, 6), d=times <= 6)
    fit = sf.coxph("Surv(t, d) ~ x + z", data, ties="marginal", robust=True)
    yield "marginal ties", "bias", fit.params["x"] - 0.5
    yield "marginal ties, robust Wald", "coverage", covers(fit.conf_int(), 0.5)
    times = rng.geometric(special.expit(-1 + 0.5 * data.x))
    fit = fit.update(data=data.assign(t=np.minimum(times, 6), d=times <= 6), ties="exact")
    yield "exact ties", "bias", fit.params["x"] - 0.5
    yield "exact ties, robust Wald", "coverage", covers(fit.conf_int(), 0.5)


def small_sample(rng):
    fit = sf.coxph("Surv(t, d) ~ z + x", sample(rng, 25, effect=-2), firth=True)
    yield "Firth", "bias", fit.params["z"] + 2
    yield "Firth, penalised LR", "size", fit.lr_test("z = -2").pvalue < 0.05


def frailties(rng):
    group = np.arange(300) // 5
    draws = {"gamma": rng.gamma(2, 0.5, 60), "gaussian": np.exp(rng.normal(0, 0.5**0.5, 60))}
    for name, draw in draws.items():
        data = sample(rng, 300, frailty=draw[group]).assign(g=group)
        fit = sf.coxph(f"Surv(t, d) ~ x + z + frailty(g, '{name}')", data)
        yield f"{name} frailty variance of 0.5", "bias", fit.frailty_variance - 0.5
        yield f"{name} frailty, coefficient", "coverage", covers(fit.conf_int(), 0.5)
        survival = fit.get_prediction(NEW, "survival", 1)
        yield f"{name} frailty, survival", "coverage", covers(survival, np.exp(-np.exp(-0.25)))
        null = fit.update(data=sample(rng, 300).assign(g=group))
        yield f"{name} frailty_test", "size", null.frailty_test().pvalue < 0.05
    robust = fit.update(
        f". ~ x + z + frailty(g, '{name}', theta = {fit.frailty_variance})", robust=True
    )
    yield "gaussian frailty, robust Wald", "coverage", covers(robust.conf_int(), 0.5)


def sampling_weights(rng):
    data = sample(rng, 300).assign(w=rng.uniform(0.2, 5, 300))
    fit = sf.coxph("Surv(t, d) ~ x + z", data, weights="w")
    yield "robust cox_zph", "size", sf.cox_zph(fit, robust=True).pvalue < 0.05


SCENARIOS = {
    "200 rows, proportional hazards": (predictions, 1),
    "200 rows, no or linear effect": (splines, 1),
    "200 rows, 6 distinct times": (grouped_times, 1),
    "25 rows, often separated": (small_sample, 1),
    "60 groups of 5": (frailties, 0.3),
    "300 rows, sampling weights": (sampling_weights, 1),
}


def run(replicates: int) -> pd.DataFrame:
    rows = []
    for seed, (scenario, (simulate, share)) in enumerate(SCENARIOS.items()):
        rng = np.random.default_rng(seed)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", sf.SurvformWarning)
            for _ in range(max(round(replicates * share), 1)):
                rows += [(method, scenario, *outcome) for method, *outcome in simulate(rng)]
    keys = ["method", "scenario", "measure"]
    outcomes = pd.DataFrame(rows, columns=[*keys, "value"]).astype({"value": float})
    table = outcomes.groupby(keys, sort=False)["value"].agg(observed="mean", replicates="count")
    table = table.reset_index()
    table.insert(3, "nominal", table["measure"].map(NOMINAL))
    return table


if __name__ == "__main__":
    results = run(500)
    results.round(4).to_csv(Path(__file__).with_suffix(".csv"), index=False)
    print(results.to_string())
