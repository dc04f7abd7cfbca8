"""Random data, formulas and options. A case depends only on the seed and its own number."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

TERMS = ["x", "x", "z", "z", "g", "u", "year", "x * z", "g * x", "g:u", "z * g", "log(u)", "I(x^2)"]
TERMS += ["ns(u, df = 2)", "bs(x, df = 3)", "poly(u, 2)", "factor(k)", "I(u > 1)", "I(x + z)"]
PLAIN_TERMS = [term for term in TERMS if "(" not in term]  # the same if rows are repeated
CONF_TYPES = ["log", "log-log", "plain", "logit", "arcsin"]
DISTS = ["weibull", "exponential", "rayleigh", "lognormal", "loglogistic"]
DISTS += ["gaussian", "logistic", "extreme", "t"]
STATES = "factor(to, c('censor', 'a', 'b', 'dead'))"


@dataclass
class Case:
    """`options` go to the verb. `extra` has the arguments of what is asked of the result."""

    formula: str
    data: pd.DataFrame
    options: dict
    extra: dict = field(default_factory=dict)
    family: str = ""
    number: int = 0

    @cached_property
    def used(self):
        """The rows that are complete and in the subset."""
        rows = self.data[self.data.keep > 0] if "subset" in self.options else self.data
        holes = [name for name in ("x", "g") if name in self.words]
        return rows.dropna(subset=holes)

    @property
    def words(self):
        return set("".join(c if c.isalnum() else " " for c in self.formula).split())

    @property
    def new(self):
        """Three rows to predict for."""
        return self.used.head(3).reset_index(drop=True)

    @property
    def times(self):
        times = np.quantile(self.used.stop, [0.15, 0.4, 0.6], method="lower")
        return np.unique(np.maximum(times, self.options.get("start_time", 0)))

    def __str__(self):
        extra = [value for value in self.extra.values() if isinstance(value, str)]
        return f"#{self.number} {self.formula} {self.options} {extra} n={len(self.data)}"


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def some(rng, chance, **options):
    return options if rng.random() < chance else {}


def covariates(rng, n):
    shares = pick(rng, [1 / 3] * 3, [1 / 3] * 3, [0.8, 0.15, 0.05])
    columns = {
        "x": rng.normal(size=n).round(pick(rng, 1, 4)),
        "z": rng.binomial(1, pick(rng, 0.5, 0.5, 0.15), n),
        "u": (0.1 + rng.exponential(size=n)).round(3),
        "year": rng.integers(1990, 2020, n),
        "g": rng.choice(list("abc"), n, p=shares).astype(object),
        "s": rng.choice(3, n, p=pick(rng, [0.5, 0.5, 0], [0.6, 0.3, 0.1])),
        "c": rng.integers(0, max(n // 3, 3), n),
        "k": rng.integers(1, 4, n),
        "w": rng.uniform(0.3, 3, n).round(2),
        "o": rng.normal(0.3, 0.4, n).round(2),
        "keep": rng.binomial(1, 0.85, n),
    }
    return pd.DataFrame(columns | {"id": np.arange(n)})


def with_holes(rng, data):
    for name in ("x", "g") if rng.random() < 0.25 else ():
        data.loc[rng.random(len(data)) < 0.08, name] = np.nan
    return data


def sample(rng, sizes=(6, 12, 25, 40, 40, 80, 80, 200)):
    """One row for each subject. Times are whole numbers, so few or many of them tie."""
    n = pick(rng, *sizes)
    data, grain = covariates(rng, n), pick(rng, 2, 6, 30, 10_000)
    stop = np.ceil(grain * rng.exponential(np.exp(0.4 * data.z - 0.5 * data.x)))
    start = np.floor(stop * rng.uniform(0, 0.7, n)) * rng.binomial(1, 0.6, n)
    unit = pick(rng, 1, 1, 0.25, 64) * (2.0**-10 if grain > 100 else 1)
    event = rng.binomial(1, pick(rng, 0.3, 0.7, 0.7, 1), n)
    cause = event * rng.choice([1, 2, 3], n, p=pick(rng, [0.6, 0.4, 0], [0.5, 0.3, 0.2]))
    return with_holes(rng, data.assign(start=start * unit, stop=stop * unit, d=event, cause=cause))


def histories(rng):
    """Subjects move between a and b until they die. Some enter late, and some rows just end."""
    rows, grain, late = [], pick(rng, 3, 10, 10_000), pick(rng, 0, 0.3)
    for subject in range(pick(rng, 8, 25, 60, 60)):
        now, state = float(rng.random() < late) * rng.integers(1, grain), "(s0)"
        while True:
            stop = now + np.ceil(grain * rng.exponential())
            to = pick(rng, *(s for s in ("censor", "a", "b", "dead") if s != state))
            rows.append((subject, now, stop, to, int(to != "censor")))
            now, state = stop, state if to == "censor" else to
            if to == "dead" or (to == "censor" and rng.random() < 0.6):
                break
    rows = pd.DataFrame(rows, columns=["id", "start", "stop", "to", "d"])
    data = rows.merge(covariates(rng, subject + 1), on="id")
    return data.assign(x=rng.normal(size=len(data)).round(2))


def terms(rng, data, pool=TERMS):
    count = rng.integers(1, 2 + (len(data) > 12) + (len(data) > 40))
    return " + ".join(dict.fromkeys(pick(rng, *pool) for _ in range(count)))


def specials(rng, strata=0.3, offset=0.2):
    return " + strata(s)" * (rng.random() < strata) + " + offset(o)" * (rng.random() < offset)


def response(rng, late=0.35):
    return "Surv(start, stop, d)" if rng.random() < late else "Surv(stop, d)"


def rows(rng, *weights):
    chosen = some(rng, 0.35, weights=pick(rng, *weights)) if weights else {}
    return chosen | some(rng, 0.15, subset="keep > 0")


def coxph(rng):
    data, options = sample(rng), {"ties": pick(rng, "efron", "efron", "breslow")}
    options |= rows(rng, "k", "w")
    left = response(rng)
    options |= pick(rng, {}, {}, {}, {"cluster": "c"}, {"robust": True, "id": "id"})
    if rng.random() < 0.1:
        data, left = histories(rng), "Surv(start, stop, d)"
        options = {"ties": options["ties"], "id": "id"} | some(rng, 0.3, weights="w")
    extra = {"transform": pick(rng, "km", "rank", "identity", "log")}
    extra |= {"baseline": pick(rng, "breslow", "efron", "kalbfleisch-prentice")}
    extra |= {"conf_type": pick(rng, *CONF_TYPES)}
    extra |= {"reference": pick(rng, "strata", "sample", "zero")}
    return Case(f"{left} ~ {terms(rng, data)}{specials(rng)}", data, options, extra)


def exact(rng):
    left = response(rng)
    data = sample(rng, (6, 12, 16) if "start" in left else (6, 12, 25, 40, 80))
    options = {"ties": "exact"} | (rows(rng) if "start" in left else rows(rng, "k"))
    right = terms(rng, data, PLAIN_TERMS if "weights" in options else TERMS)
    return Case(f"{left} ~ {right}{specials(rng)}", data, options)


def clogit(rng):
    data = sample(rng, (25, 40, 80, 200))
    options = {"ties": pick(rng, "exact", "exact", "efron", "breslow")} | rows(rng)
    data["d"] = rng.binomial(1, 0.35, len(data))
    return Case(f"d ~ {terms(rng, data)} + strata(c){specials(rng, 0)}", data, options)


def survfit(rng):
    data, left = sample(rng, (2, 6, 12, 40, 80)), response(rng)
    options = rows(rng, "k", "w") | {"conf_type": pick(rng, *CONF_TYPES)}
    options |= some(rng, 0.3, alpha=0.1) | some(rng, 0.25, estimator="fleming-harrington")
    options |= pick(
        rng, {}, {}, {"cluster": "c"}, {"variance": "robust", "id": "id"}, {"variance": "greenwood"}
    )
    options |= some(rng, 0.15, start_time=float(data.stop.quantile(0.2, interpolation="lower")))
    if "estimator" in options and options.get("variance") == "greenwood":
        options["variance"] = "aalen"
    return Case(f"{left} ~ {pick(rng, '1', 'g', 'z', 'z + s')}", data, options)


def survdiff(rng):
    formula = f"Surv(stop, d) ~ {pick(rng, 'g', 'z', 'z + g')}{specials(rng, 0.4, 0)}"
    return Case(formula, sample(rng), rows(rng, "k") | {"rho": pick(rng, 0, 0, 1, 0.5, 2)})


def survreg(rng):
    data = sample(rng, (12, 25, 40, 80, 200))
    kind = rng.choice(4, len(data), p=[0.3, 0.2, 0.1, 0.4])
    data["lower"] = data.stop.where(kind != 2)
    data["upper"] = (data.stop * np.where(kind == 3, 1 + data.u, 1)).where(kind != 1)
    left = ["Surv(stop, d, type = 'left')", "Surv(lower, upper, type = 'interval2')"]
    left = pick(rng, *left, *["Surv(stop, d)"] * 3)
    options = {"dist": pick(rng, "weibull", *DISTS)} | rows(rng, "k", "w")
    options |= pick(rng, {}, {}, {}, {"cluster": "c"}, {"robust": True})
    if options["dist"] in DISTS[3:5]:
        options |= some(rng, 0.2, scale=1.3)
    fixed = "scale" in options or options["dist"] in DISTS[1:3]
    return Case(f"{left} ~ {terms(rng, data)}{specials(rng, 0.25 * (not fixed))}", data, options)


def aalen_johansen(rng):
    options = rows(rng, "k", "w") | {"conf_type": pick(rng, *CONF_TYPES), "id": "id"}
    options |= some(rng, 0.2, cluster="c")
    right = pick(rng, "1", "z")
    if rng.random() < 0.5:
        return Case(f"Surv(start, stop, {STATES}) ~ {right}", histories(rng), options)
    left = response(rng).replace("d)", "factor(cause, 0:3))")
    return Case(f"{left} ~ {right}", sample(rng, (6, 12, 40, 80)), options)


def multistate_cox(rng):
    options = rows(rng, "k", "w") | {"id": "id", "ties": pick(rng, "efron", "breslow")}
    right = pick(rng, "x", "x + u", "year") + specials(rng, 0.2, 0)
    if rng.random() < 0.5:
        return Case(f"Surv(start, stop, {STATES}) ~ {right}", histories(rng), options)
    left = response(rng).replace("d)", "factor(cause, 0:3))")
    return Case(f"{left} ~ {right}", sample(rng, (40, 80, 200)), options)


def cuminc(rng):
    formula = f"Surv(stop, cause) ~ {pick(rng, 'g', 'z')}{specials(rng, 0.4, 0)}"
    return Case(formula, sample(rng), rows(rng, "k") | {"rho": pick(rng, 0, 0, 1, -1, 0.5)})


def crr(rng):
    data = sample(rng, (12, 25, 40, 80, 200))
    options = rows(rng, "k") | {"cause": pick(rng, 1, 1, 2)} | some(rng, 0.3, cengroup="s")
    return Case(f"Surv(stop, cause) ~ {terms(rng, data, PLAIN_TERMS)}", data, options)


def concordance(rng):
    left = response(rng)
    options = rows(rng, "k", "w") | some(rng, 0.3, cluster="c") | some(rng, 0.5, reverse=True)
    data = sample(rng)
    options |= some(rng, 0.3, tau=float(data.stop.quantile(0.7, interpolation="lower")))
    options |= some(rng, 0.4 * ("start" not in left), method="uno")
    return Case(f"{left} ~ {pick(rng, 'x', 'z', 'year')}{specials(rng, 0.3, 0)}", data, options)


def pyears(rng):
    options = rows(rng, "k") | {"scale": pick(rng, 1, 365.25)}
    return Case(f"{response(rng)} ~ {pick(rng, '1', 'g', 'z + s')}", sample(rng), options)


def surv_split(rng):
    data = sample(rng, (2, 12, 40))
    cuts = np.append(rng.choice(data.stop, 2), rng.uniform(0, 1.2 * data.stop.max(), 2))
    return Case(f"{response(rng)} ~ x + z", data, {"cut": np.unique(cuts.round(4)).tolist()})


def tmerge(rng):
    data = sample(rng, (2, 6, 12))
    size, top = 3 * len(data), data.stop.max()
    days = np.concatenate([data.stop, data.start, rng.uniform(-0.2 * top, top, size).round(3)])
    updates = {"id": rng.choice(data.id, size), "day": rng.choice(days, size)}
    updates["value"] = np.where(rng.random(size) < 0.1, np.nan, rng.integers(1, 9, size))
    updates = pd.DataFrame(updates).drop_duplicates(["id", "day"])
    kinds = [
        f"{f}(day{v})" for f in ("tdc", "cumtdc", "event", "cumevent") for v in ("", ", value")
    ]
    kinds += ["tdc(day, value, 0)", "cumtdc(day, value, 0)", "cumtdc(day, value, 2)"]
    options = {"first": pick(rng, *kinds), "second": pick(rng, *kinds)}
    return Case("", data, options, {"late": pick(rng, False, True), "updates": updates})


SHARES = {coxph: 7, exact: 1, clogit: 1, survfit: 3, survdiff: 1, survreg: 3, aalen_johansen: 2}
SHARES |= dict.fromkeys([multistate_cox, cuminc, crr, concordance, pyears, surv_split, tmerge], 1)
FAMILIES = [family for family, share in SHARES.items() for _ in range(share)]


def draw(seed, number):
    family, rng = FAMILIES[number % len(FAMILIES)], np.random.default_rng([seed, number])
    while not len((case := family(rng)).used):
        pass
    case.family, case.number = family.__name__, number
    return case
