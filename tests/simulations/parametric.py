"""Size, coverage and bias of parametric fits. Run as `python -m tests.simulations.parametric`."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import integrate

import survform as sf
from tests.models.parametric.laws import LAWS, SLOPE, draw, options

N, CENSORED = 200, "Surv(time, status) ~ x"
WEIBULL = LAWS["weibull"][1](0.2 + SLOPE * np.array([0.0, 0.5]), -0.4)


def covered(row, truth):
    return "coverage", row["lower"] <= truth <= row["upper"]


def slope(fit, scenario, truth=SLOPE, name="x"):
    yield "survreg coefficient", scenario, *covered(fit.conf_int().loc[name], truth)
    yield "survreg coefficient", scenario, "bias", fit.params[name] - truth


def families(rng):
    for name in ("lognormal", "loglogistic", "gamma", "gengamma", "gompertz", "piecewise"):
        yield from slope(sf.survreg(CENSORED, draw(name, N, rng), **options(name)), name)
    fit = sf.survreg(CENSORED, draw("gompertz", N, rng), dist="spline")
    yield from slope(fit, "spline, Gompertz truth")


def weibull(rng):
    data, scenario = draw("weibull", N, rng).assign(z=rng.normal(size=N)), "weibull"
    fit, new = sf.survreg(CENSORED, data), {"x": [0.5]}
    yield from slope(fit, scenario)
    ratio = fit.hazard_ratios().iloc[0]
    yield "survreg hazard ratio", scenario, *covered(ratio, np.exp(-SLOPE * np.exp(0.4)))
    s, f = WEIBULL.sf(1), WEIBULL.pdf(1)
    area = integrate.fixed_quad(lambda t: WEIBULL.sf(t[:, None])[:, 1], 0, 1, n=30)[0]
    at_one = {"survival": s[1], "hazard": f[1] / s[1], "density": f[1], "rmst": area}
    for kind, truth in (
        at_one | {"quantile": WEIBULL.median()[1], "mean": WEIBULL.mean()[1]}
    ).items():
        row = fit.get_prediction(new, kind, times=1 if kind in at_one else None).iloc[0]
        yield f"survreg predicted {kind}", scenario, *covered(row, truth)
    gap = fit.survfit({"x": [0, 0.5]}).compare("survival", 1).iloc[0]
    yield "survreg difference of curves", scenario, *covered(gap, s[1] - s[0])
    wider = fit.update(". ~ . + z")
    for test in ("lr", "wald", "score"):
        pvalue = getattr(wider, f"{test}_test")("z = 0").pvalue
        yield f"survreg {test} test", scenario, "size", pvalue < 0.05
    pvalue = sf.anova(fit, fit.update(dist="spline", df=3))["pvalue"].iloc[1]
    yield "survreg anova", "Weibull in spline", "size", pvalue < 0.05


def boundaries(rng):
    fit = sf.survreg(CENSORED, draw("exponential", N, rng), dist="exponential")
    for scenario, change in [
        ("exponential in Lomax", {"dist": "lomax"}),
        ("no cure", {"cure": "~ 1"}),
    ]:
        pvalue = sf.anova(fit, fit.update(**change))["pvalue"].iloc[1]
        yield "survreg anova on a boundary", scenario, "size", pvalue < 0.05


def sampling(rng):
    data = draw("weibull", N, rng)
    visits = data.assign(a=np.floor(2 * data.t) / 2, b=np.ceil(2 * data.t) / 2)
    yield from slope(sf.survreg("Surv(a, b, type='interval2') ~ x", visits), "interval-censored")
    pool = draw("weibull", 12 * N, rng).assign(entry=rng.uniform(0, 8, 12 * N))
    window = pool.assign(a=pool.entry / 8, b=pool.entry / 8 + 3).query("a < t <= b")[:N]
    fit = sf.survreg("Surv(t, left_trunc=a, right_trunc=b) ~ x", window)
    yield from slope(fit, "doubly truncated")
    seen = pool.query("entry < t")[:N]
    end = seen.entry + rng.uniform(0, 3, len(seen))
    seen = seen.assign(time=np.minimum(seen.t, end), status=seen.t <= end)
    yield from slope(sf.survreg(CENSORED, seen, length_biased=True), "length-biased")
    twins = pd.concat([data, data.assign(time=data.time * 1.0001)]).rename_axis("c").reset_index()
    yield from slope(sf.survreg(CENSORED, twins, cluster="c"), "clustered pairs")
    t, end = np.where(rng.random(N) < 0.3, np.inf, data.t), rng.uniform(2, 9, N)
    fit = sf.survreg(CENSORED, data.assign(time=np.minimum(t, end), status=t <= end), cure="~ 1")
    yield from slope(fit, "30% cured")
    cured = fit.get_prediction({"x": [0]}, "cured").iloc[0]
    yield "survreg cured fraction", "30% cured", *covered(cured, 0.3)


def run(replicates: int) -> pd.DataFrame:
    rng, keys = np.random.default_rng(5), ["method", "scenario", "measure"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sf.ConvergenceWarning)  # half the boundary fits end on it
        trials = (families, weibull, boundaries, sampling)
        rows = [row for _ in range(replicates) for trial in trials for row in trial(rng)]
    outcomes = pd.DataFrame(rows, columns=[*keys, "value"]).astype({"value": float})
    table = outcomes.groupby(keys, sort=False)["value"].agg(observed="mean", replicates="size")
    table = table.reset_index()
    table.insert(3, "nominal", table["measure"].map({"size": 0.05, "coverage": 0.95, "bias": 0.0}))
    return table


if __name__ == "__main__":
    run(450).round(4).to_csv(Path(__file__).with_suffix(".csv"), index=False)
