"""One table of every function, a sample that suits them all, and the numbers that each gives."""

import contextlib
import inspect
import warnings
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

import survform as sf


def sample(seed=0, n=60):
    """Tied times with a rising hazard, and a column for every role."""
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=n).round(2), rng.permutation(n) % 2
    life = 12 * rng.weibull(2, n) * np.exp(-0.3 * x + 0.2 * z)
    end = rng.uniform(4, 45, n)
    t, d = np.ceil(np.minimum(life, end)), (life <= end).astype(int)
    left = np.maximum(t - rng.integers(1, 4, n), 0)
    table = {"t": t, "d": d, "start": np.floor(t * rng.uniform(0, 0.5, n) * (rng.random(n) < 0.5))}
    table |= {"lo": np.where(d, left, t), "hi": np.where(d, t + rng.integers(0, 2, n), np.nan)}
    table |= {"cap": t + rng.integers(0, 25, n), "ev": d * (1 + (rng.random(n) < 0.35))}
    table |= {"x": x, "z": z, "g": np.array(list("abc"))[rng.permutation(n) % 3]}
    table |= {"s": rng.permutation(n) % 2, "c": rng.permutation(n) // 4, "id": np.arange(n)}
    table |= {"o": rng.normal(0, 0.2, n), "k": rng.integers(1, 4, n), "w": rng.uniform(0.5, 2, n)}
    return pd.DataFrame(table)


TIMES = ["t", "start", "lo", "hi", "cap"]
TIME_OPTIONS = ("tau", "breaks", "cut")
RIGHT, LATE, BETWEEN = "Surv(t, d)", "Surv(start, t, d)", "Surv(lo, hi, type='interval2')"
STATES, CAUSES = "Surv(t, factor(ev))", "Surv(t, ev)"


@dataclass(frozen=True)
class Case:
    """A call of a verb. `traits` are the exceptions and extras among its properties:

    split : it takes start-stop rows, so follow-up may be cut
    sampled : its errors treat a weight as that of one subject, so only estimates equal repeats
    unweighted : it takes no weights
    """

    verb: str
    left: str
    right: str
    options: dict = field(default_factory=dict)
    traits: str = ""

    @property
    def formula(self):
        return f"{self.left} ~ {self.right}"

    @property
    def keywords(self):
        return inspect.signature(getattr(sf, self.verb)).parameters

    def __str__(self):
        return " ".join([self.verb, self.formula, *map(str, self.options.values())])

    def __call__(self, data, formula=None, unit=1, **changes):
        options = {k: np.multiply(v, unit) for k, v in self.options.items() if k in TIME_OPTIONS}
        verb = getattr(sf, self.verb)
        return verb(formula or self.formula, data, **(self.options | options | changes))

    def numbers(self, data, formula=None, unit=1, **changes):
        """`digest` of the result. A small sample may earn a warning, which is not at issue here."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", sf.SurvformWarning)
            new = changes.pop("new", NEW)
            return digest(self(data, formula, unit, **changes), unit, new)


CASES = [
    Case("survfit", RIGHT, "g", traits="split"),
    Case("survfit", LATE, "z", {"estimator": "fleming-harrington"}),
    Case("survfit", BETWEEN, "z", {"n_boot": 0}),
    Case("survfit", "Surv(t, right_trunc=cap)", "1", {"n_boot": 0}),
    Case("survfit", STATES, "z", traits="sampled"),
    Case("survdiff", RIGHT, "g", {"rho": 1}, "split"),
    Case("survdiff", BETWEEN, "g"),
    Case("lifetable", RIGHT, "g", {"breaks": [0, 4.5, 9.5, 14.5]}),
    Case("pepe_fleming", RIGHT, "z"),
    Case("renyi_test", RIGHT, "z", traits="split"),
    Case("maxcombo", RIGHT, "z", traits="split"),
    Case("cox_f_test", RIGHT, "z"),
    Case("median_followup", RIGHT, "z", {"probs": 0.1}),
    Case("mean_cumulative", LATE, "z", {"id": "id"}, "sampled"),
    Case("pyears", RIGHT, "g", traits="split"),
    Case("tsai_test", LATE, "1"),
    Case("cuminc", CAUSES, "g"),
    Case("concordance", RIGHT, "x", traits="split sampled"),
    Case("surv_check", LATE, "1", {"id": "c"}, "unweighted"),
    Case("coxph", RIGHT, "x + g", {"ties": "breslow"}, "split"),
    Case("coxph", LATE, "x + g + strata(s)", traits="unweighted"),
    Case("coxph", RIGHT, "x + g", {"ties": "exact"}, "split unweighted"),
    Case("coxph", RIGHT, "x + tvc(z, df=2)", {"ties": "breslow"}, "split"),
    Case("coxph", RIGHT, "x + frailty(c, theta=0.5)", {"ties": "breslow"}, "split"),
    Case("coxph", BETWEEN, "x + g"),
    Case("coxph", STATES, "x + z", {"ties": "breslow"}, "sampled"),
    Case("clogit", "d", "x + z + strata(c)", traits="unweighted"),
    Case("survreg", RIGHT, "x + g", traits="split"),
    Case("survreg", BETWEEN, "x + g", {"dist": "lognormal"}),
    Case("survreg", RIGHT, "x + g", {"dist": "gompertz"}, "split"),
    Case("survreg", RIGHT, "x + g", {"dist": "spline", "df": 2}, "split"),
    Case("rank_distributions", RIGHT, "x", {"dists": ["weibull", "loglogistic"]}, "split"),
    Case("transreg", RIGHT, "x + g"),
    Case("crr", CAUSES, "x + g", traits="sampled"),
    Case("recreg", LATE, "x + g", {"id": "id"}, "sampled"),
    Case("aareg", RIGHT, "x + g", {"nmin": 15}, "split"),
    Case("addreg", RIGHT, "x + g", traits="split"),
    Case("aftreg", RIGHT, "x + g"),
    Case("aftreg", RIGHT, "x + g", {"method": "buckley-james"}),
    Case("ahreg", RIGHT, "x"),
    Case("crq", RIGHT, "x + z", {"quantiles": [0.3]}),
    Case("mrlreg", RIGHT, "x + g", {"tau": 14.5}),
    Case("rmstreg", RIGHT, "x + g", {"tau": 12.5}),
    Case("rmstreg", RIGHT, "x + g", {"tau": 12.5, "method": "ipcw", "link": "log"}),
    Case("discretereg", RIGHT, "x + g", traits="split"),
    Case("collett", RIGHT, "x + g", {"keep": ["x"], "ties": "breslow"}, "split"),
]

NEW = pd.DataFrame({"x": [-0.5, 0.7], "z": [0, 1], "g": ["c", "a"], "s": [1, 0], "o": [0, 0.1]})
AT = np.array([2.5, 5.5, 8.5, 11.5])


def digest(result, unit=1, new=NEW):
    """A result's numbers by name. Those with "free" in the name have no unit of time or of x."""
    if isinstance(result, pd.DataFrame):
        return {"free problems": len(result)} if "problem" in result else _columns(result, unit)
    if hasattr(result, "params"):
        return _regression(result, unit, new)
    if hasattr(result, "at"):
        tests = {"free error: tests": result.tests} if hasattr(result, "tests") else {}
        return _columns(result.at(AT * unit), unit) | tests
    if hasattr(result, "pvalue"):
        return {"free error: test": [result.statistic, result.pvalue]}
    if hasattr(result, "best"):
        return {"aic": result.table["aic"], **_regression(result.best, unit, new)}
    return {"free estimate": result.estimate, "free error": result.std_err}


_FREE = ("survival", "cumhaz", "incidence", "probability", "mean", "events", "n_event")


def _columns(table, unit):
    out = {}
    for name, column in table.select_dtypes("number").items():
        error = name in ("std_err", "lower", "upper") or name.endswith("_se")
        if name in ("time", "quantile"):
            out[f"free {name}"] = column / unit
        elif name not in ("n", "n_censor"):  # these count rows
            out["free " * (name in _FREE) + "error " * error + name] = column
    return out


def _regression(fit, unit, new):
    slopes = [name for name in fit.params.index if name[0] in "xgz" and ":" not in name[1:2]]
    out = {"params": fit.params, "error": fit.bse, "free error: z": fit.tvalues.loc[slopes]}
    kinds = fit._prediction_kinds
    for kind in ("survival", "cif"):
        if kind in kinds and "strata(c)" not in fit.formula:
            out["free curve"] = fit.predict(new, kind, times=AT * unit)
            with contextlib.suppress(sf.OptionError):  # some curves have no errors
                out["free error: curve"] = fit.get_prediction(new, kind, AT * unit)["std_err"]
    return out


def assert_same(got, want, only=lambda name: True, rtol=1e-6):
    names = [name for name in want if only(name)]
    for name in names:
        a, b = (np.asarray(side[name], dtype=float) for side in (got, want))
        np.testing.assert_allclose(a, b, rtol=rtol, atol=rtol * 1e-2, err_msg=name)


def differ(got, want):
    try:
        assert_same(got, want, rtol=1e-9)
    except (AssertionError, KeyError):
        return True
    return False
