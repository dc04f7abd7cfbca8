"""Each family written out again from SciPy or its textbook formula, and data drawn from it."""

import numpy as np
import pandas as pd
from scipy import special, stats


def prentice(lp, log_scale, q):
    """Prentice's generalized gamma, in the parameters of Stacy that SciPy uses."""
    k, power = q**-2, q / np.exp(log_scale)
    return stats.gengamma(k, power, scale=np.exp(lp) * k ** (-1 / power))


class ByHazard:
    """A distribution with SciPy's `sf` and `pdf`, from its hazard and cumulative hazard."""

    def __init__(self, hazard, cumhaz):
        self.sf = lambda t: np.exp(-cumhaz(np.clip(t, 0, 1e3)))
        self.pdf = lambda t: hazard(t) * self.sf(t)


def piecewise(lp, second, third):
    rates = np.exp([0, second, third])
    return ByHazard(
        lambda t: np.exp(lp) * rates[np.digitize(t, [0.5, 1.2], right=True)],
        lambda t: (
            np.exp(lp)
            * np.interp(t, [0, 0.5, 1.2, 1001.2], np.cumsum([0, *rates * [0.5, 0.7, 1e3]]))
        ),
    )


def gompertz(lp, b):
    return ByHazard(
        lambda t: np.exp(lp + b * t), lambda t: np.exp(lp) * np.expm1(np.minimum(b * t, 99)) / b
    )


def linear(lp, r):
    a, b = np.exp(lp), np.exp(lp + r)
    return ByHazard(lambda t: a + b * t, lambda t: a * t + b * t * t / 2)


# name: (options, the law given lp and the shapes, true intercept, true shapes)
LAWS = {
    "weibull": ({}, lambda m, s: stats.weibull_min(np.exp(-s), scale=np.exp(m)), 0.2, [-0.4]),
    "exponential": ({}, lambda m: stats.expon(scale=np.exp(m)), 0.2, []),
    "rayleigh": ({}, lambda m: stats.weibull_min(2, scale=np.exp(m)), 0.2, []),
    "lognormal": ({}, lambda m, s: stats.lognorm(np.exp(s), scale=np.exp(m)), 0.0, [-0.2]),
    "loglogistic": ({}, lambda m, s: stats.fisk(np.exp(-s), scale=np.exp(m)), 0.0, [-0.8]),
    "gaussian": ({}, lambda m, s: stats.norm(m, np.exp(s)), 1.0, [-0.5]),
    "logistic": ({}, lambda m, s: stats.logistic(m, np.exp(s)), 1.0, [-1.0]),
    "extreme": ({}, lambda m, s: stats.gumbel_l(m, np.exp(s)), 1.2, [-0.7]),
    "t": ({"df": 5}, lambda m, s: stats.t(5, m, np.exp(s)), 1.0, [-0.7]),
    "gamma": ({}, lambda m, k: stats.gamma(np.exp(k), scale=np.exp(m - k)), 0.1, [0.8]),
    "gengamma": ({}, prentice, 0.0, [-0.4, 0.5]),
    "lomax": ({}, lambda m, a: stats.lomax(np.exp(a), scale=np.exp(m + a)), -0.2, [0.6]),
    "gompertz": ({}, gompertz, -0.6, [0.6]),
    "linear-hazard": ({}, linear, -0.7, [0.3]),
    "piecewise": ({"breaks": [0.5, 1.2]}, piecewise, -0.5, [0.6, 0.2]),
    "identity": ({"link": "identity"}, lambda m: stats.expon(scale=1 / m), 1.0, []),
}
SLOPE = 0.4


def options(name):
    return {"dist": "exponential" if name == "identity" else name, **LAWS[name][0]}


def draw(name, n, rng):
    """x, the true time `t`, and a right-censored version, `time` and `status`."""
    _, law, intercept, shapes = LAWS[name]
    x, u = rng.uniform(-1, 1, n), rng.random(n)
    dist = law(intercept + SLOPE * x, *shapes)
    if isinstance(dist, ByHazard):
        low, high = np.zeros(n), np.full(n, 100.0)
        for _ in range(45):
            early = dist.sf((low + high) / 2) > u
            low, high = (
                np.where(early, (low + high) / 2, low),
                np.where(early, high, (low + high) / 2),
            )
        t = high
    else:
        t = dist.isf(u)
    limit = rng.uniform(1, 5, n)
    return pd.DataFrame({"x": x, "t": t, "time": np.minimum(t, limit), "status": t <= limit})


def every_kind(n=48, seed=0):
    """Exact, right-, left- and interval-censored rows, under each kind of truncation."""
    rng, k = np.random.default_rng(seed), np.arange(n)
    t = rng.uniform(0.2, 2.2, n)
    lower = np.where(k % 4 == 2, -np.inf, t)
    upper = np.choose(k % 4, [t, np.full(n, np.inf), t, t + rng.uniform(0.1, 1, n)])
    entry = np.where(k // 4 % 2, t * rng.uniform(0.1, 0.9, n), -np.inf)
    cutoff = np.where(k // 8 % 2, t + rng.uniform(0.5, 2, n), np.inf)
    table = {"lower": lower, "upper": upper, "entry": entry, "cutoff": cutoff}
    table |= {"x": rng.uniform(-1, 1, n), "z": rng.uniform(0, 2, n), "o": rng.uniform(0, 0.2, n)}
    return pd.DataFrame(table | {"w": rng.uniform(0.5, 2, n), "s": rng.integers(0, 2, n)})


EVERY_KIND = "Surv(lower, upper, type='interval2', left_trunc=entry, right_trunc=cutoff)"


def brute_loglik(data, dist, cure_odds=-np.inf):
    """The weighted log likelihood of the rows of `every_kind`, straight from its definition."""
    cured = special.expit(cure_odds)

    def beyond(t):
        inside = cured + (1 - cured) * dist.sf(np.clip(t, -900, 900))
        return np.where(np.isinf(t), t < 0, inside)

    lower, upper = np.maximum(data.lower, data.entry), np.minimum(data.upper, data.cutoff)
    density = (1 - cured) * dist.pdf(np.where(lower == upper, lower, 1.0))
    seen = np.where(lower == upper, density, beyond(lower) - beyond(upper))
    return data.w @ np.log(seen / (beyond(data.entry) - beyond(data.cutoff)))
