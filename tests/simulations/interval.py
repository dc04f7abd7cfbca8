"""Coverage, size and bias for interval censoring, truncation and transformation models."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

import survform as sf

Y = "Surv(l, r, type='interval2')"
BETA = np.array([0.5, -0.5])
QUANTILES = {
    "extreme": lambda p: np.log(-np.log1p(-p)),
    "logistic": special.logit,
    "normal": special.ndtri,
}
NOMINAL = {"coverage": 0.95, "size": 0.05, "bias": 0.0}


def cohort(rng, n, scheme, error="extreme", beta=BETA):
    """Times with g(t) = 2 log t, seen at four random "visits", at one, or "right-censored"."""
    x, z = rng.normal(size=n), rng.integers(0, 2, n)
    t = np.exp((QUANTILES[error](rng.random(n)) - beta[0] * x - beta[1] * z) / 2)
    seen = np.cumsum(rng.uniform(0.1, 0.9, (n, 4)), axis=1)
    if scheme == "current status":
        seen = rng.uniform(0.1, 2, (n, 1))
    left = np.where(seen < t[:, None], seen, 0).max(axis=1)
    right = np.where(seen >= t[:, None], seen, np.inf).min(axis=1)
    if scheme == "right-censored":
        left, right = (np.where(np.isinf(right), end, t) for end in (left, right))
    return pd.DataFrame({"l": left, "r": right, "x": x, "z": z, "g": rng.integers(0, 3, n)})


def covers(table, truth):
    return np.mean((table["lower"] <= truth) & (truth <= table["upper"]))


def regression(error, scheme, n):
    name = "coxph" if error == "extreme" and scheme != "right-censored" else f"transreg {error}"
    median = np.exp(QUANTILES[error](0.5) / 2)

    def trial(rng):
        fit = sf.transreg(f"{Y} ~ x + z + g", cohort(rng, n, scheme, error), error=error)
        curve = fit.get_prediction(
            {"x": [0], "z": [0], "g": [1]}, "survival", median, mass_at="midpoint"
        )
        yield f"{name}: coefficient", "coverage", covers(fit.conf_int()[:2], BETA)
        yield f"{name}: coefficient", "bias", fit.params["x"] - BETA[0]
        yield f"{name}: predicted survival", "coverage", covers(curve, 0.5)
        yield f"{name}: likelihood-ratio test", "size", fit.lr_test("g = 0").pvalue < 0.05

    return f"{scheme}, n = {n}", trial, 1


def clustered(rng):
    data = cohort(rng, 150, "visits").assign(c=np.arange(150))
    data = data.loc[data.index.repeat(rng.integers(1, 4, 150))]
    fit = sf.coxph(f"{Y} ~ x + z + cluster(c)", data)
    yield "coxph: robust coefficient", "coverage", covers(fit.conf_int(), BETA)
    yield "survdiff: robust", "size", sf.survdiff(f"{Y} ~ g + cluster(c)", data).pvalue < 0.05


def rank_tests(rng):
    data = cohort(rng, 120, "visits", beta=[0, 0.8])
    for weighting in ("sun", "finkelstein", "wilcoxon"):
        test = sf.survdiff(f"{Y} ~ g + strata(z)", data, weighting=weighting)
        yield f"survdiff: {weighting}", "size", test.pvalue < 0.05


def truncated_tests(rng):
    t, g = rng.weibull(2, 300), rng.integers(0, 2, 300)
    u = np.maximum(rng.uniform(-0.5, 0.5 + 0.5 * g), 0)
    data = pd.DataFrame({"t": t, "g": g, "u": u, "v": rng.uniform(0.3, 2.5 + g)})
    data["l"] = u + np.floor((t - u) / 0.3) * 0.3
    data["c"], data["w"] = u + rng.exponential(2, 300), rng.uniform(-1, 1.5, 300)
    late, early = data[t > u], data[t <= data["v"]]
    window = data[(t > data["w"]) & (t <= data["w"] + 1.5)]
    tests = {
        "survdiff: late entry and intervals": sf.survdiff(
            "Surv(l, l + 0.3, type='interval2', left_trunc=u) ~ g", late
        ),
        "survdiff: right truncation": sf.survdiff("Surv(t, right_trunc=v) ~ g", early),
        "tsai_test: late entry": sf.tsai_test("Surv(u, pmin(t, c), t <= c) ~ 1", late),
        "tsai_test: right truncation": sf.tsai_test("Surv(t, right_trunc=v) ~ 1", early),
        "tsai_test: double truncation": sf.tsai_test(
            "Surv(t, left_trunc=w, right_trunc=w + 1.5) ~ 1", window
        ),
    }
    yield from ((name, "size", test.pvalue < 0.05) for name, test in tests.items())


def curve_measures(name, fit, median, tau, area):
    at = fit.with_mass_at("midpoint").at(median)
    quantile = fit.median().fillna({"upper": np.inf})
    yield f"{name}: survival", "coverage", covers(at, 0.5)
    yield f"{name}: survival", "bias", at["survival"].iloc[0] - 0.5
    yield f"{name}: median", "coverage", covers(quantile, median)
    yield f"{name}: rmst", "coverage", covers(fit.rmst(tau), area)


def turnbull(scheme):
    def trial(rng):
        fit = sf.survfit(f"{Y} ~ 1", cohort(rng, 200, scheme, beta=[0, 0]), n_boot=50)
        area = np.sqrt(np.pi) / 2 * special.erf(1.5)
        yield from curve_measures("survfit, Turnbull", fit, np.sqrt(np.log(2)), 1.5, area)

    return f"{scheme}, n = 200", trial, 2


def biased(name, formula, **options):
    """Times are uniform on (1, 3), and are kept as the design would keep them."""

    def trial(rng):
        t, u = rng.uniform(1, 3, 1000), rng.uniform(0, 3, 1000)
        data = pd.DataFrame({"t": t, "u": u, "c": u + rng.exponential(3, 1000)})
        kept = {"right-truncated": t <= u + 1, "doubly truncated": (t > u) & (t <= u + 1.5)}
        fit = sf.survfit(formula, data[kept.get(name, t > u)][:200], n_boot=50, **options)
        yield from curve_measures(f"survfit, {name}", fit, 2.0, 2.5, 1.9375)

    return "n = 200", trial, 2


DESIGNS = [
    *(regression(error, "visits", 300) for error in QUANTILES),
    regression("extreme", "current status", 300),
    *(regression(error, "right-censored", 200) for error in QUANTILES),
    ("visits, 150 clusters", clustered, 1),
    ("visits, 3 groups, 2 strata, n = 120", rank_tests, 0.5),
    ("n about 200", truncated_tests, 0.5),
    turnbull("visits"),
    turnbull("current status"),
    biased("right-truncated", "Surv(t, right_trunc=u + 1) ~ 1"),
    biased("doubly truncated", "Surv(t, left_trunc=u, right_trunc=u + 1.5) ~ 1"),
    biased("length-biased", "Surv(pmin(t, c), t <= c) ~ 1", length_biased=True),
]


def simulate(seed, replicates):
    """Design number `seed` gets `replicates` over its cost. Samples with no estimate drop."""
    (scenario, trial, cost), rng, rows = DESIGNS[seed], np.random.default_rng(seed), []
    for _ in range(int(replicates / cost)):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", sf.SurvformWarning)
            try:
                rows += [(name, scenario, *rest) for name, *rest in list(trial(rng))]
            except sf.DataError as error:
                if "does not exist" not in str(error):
                    raise
    table = pd.DataFrame(rows, columns=["method", "scenario", "measure", "value"])
    groups = table.astype({"value": float}).groupby(["method", "scenario", "measure"], sort=False)
    table = groups["value"].agg(observed="mean", replicates="size").round(4).reset_index()
    table.insert(3, "nominal", table["measure"].map(NOMINAL))
    return table


def run(replicates: int) -> pd.DataFrame:
    return pd.concat([simulate(k, replicates) for k in range(len(DESIGNS))], ignore_index=True)


if __name__ == "__main__":
    results = run(450)
    results.to_csv(Path(__file__).with_suffix(".csv"), index=False)
    print(results.to_string())
