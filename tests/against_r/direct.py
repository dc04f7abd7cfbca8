"""A case's quantities by brute force, to decide who is right where survform and R differ.

They start from survform's design and coefficients, which are compared with R's in their own right.
"""

import warnings
from dataclasses import replace

import numpy as np
from scipy import linalg, optimize

import survform as sf
from tests.against_r import brute
from tests.against_r.ours import PROBS


def rows_of(case, rows=None):
    """The rows used, with neutral values in the columns that the case does not use."""
    rows, options, words = case.used if rows is None else rows, case.options, case.words
    unit = options.get("cluster", options.get("id"))
    return rows.assign(
        start=rows.start if "start" in words else -np.inf,
        s=rows.s if "s" in words else 0,
        o=rows.o if "offset" in words else 0.0,
        w=rows[options["weights"]].astype(float) if "weights" in options else 1.0,
        unit=rows[unit] if unit else np.arange(len(rows)),
    )


def refit(verb, case):
    with warnings.catch_warnings(action="ignore"):
        return verb(case.formula, case.data, **case.options)


def groups(case):
    names = [name for name in ("g", "z", "s") if name in case.words]
    found = [rows for _, rows in rows_of(case).groupby(names)] if names else [rows_of(case)]
    return [rows for rows in found if rows.stop.max() >= case.options.get("start_time", 0)]


def cox(case, beta=None):
    fit, rows = refit(sf.coxph, case), rows_of(case)
    free = fit.params.notna().to_numpy()
    beta = fit.params.to_numpy()[free] if beta is None else np.full(free.sum(), beta)
    x = np.asarray(fit.model.exog)[:, free]
    return fit, rows, free, brute.Cox(rows, x, beta, case.options["ties"] == "efron")


def robust_score_test(case):
    _, rows, _, null = cox(case, beta=0.0)
    totals = brute.cluster_totals(null.scores, rows.unit.to_numpy())
    return totals.sum(axis=0) @ np.linalg.solve(totals.T @ totals, totals.sum(axis=0))


def expected_events(case):
    """(2, new rows): the estimates, and their errors."""
    fit, _, free, model = cox(case)
    cov = fit.cov_params().to_numpy()[np.ix_(free, free)]
    new = rows_of(case, case.new).itertuples()
    return np.transpose(
        [
            model.cumhaz(x, r.o, r.s, r.start, r.stop, cov)
            for x, r in zip(model.x, new, strict=False)
        ]
    )


def harrell(case):
    _, rows, _, model = cox(case)
    return brute.pairs(rows, model.eta)


def numbers_at_risk(case):
    times = case.times[:, None]
    return [((g.start.values < times) & (times <= g.stop.values)) @ g.w for g in groups(case)]


def restricted_mean_errors(case):
    options, rows, errors = case.options, rows_of(case), []
    fractional = (rows.w % 1).any() and "variance" not in options
    robust = "cluster" in options or options.get("variance") == "robust" or fractional
    for g in groups(case):

        def area(weights, g=g):
            origin = options.get("start_time", 0)
            return brute.restricted_mean(g, weights, case.times[-1], origin, "estimator" in options)

        w, units = g.w.to_numpy(), g.unit.to_numpy()
        errors.append(brute.jackknife(lambda w: area(w)[0], w, units) if robust else area(w)[1])
    return np.array(errors)


def state_errors(case):
    errors = []
    for g in groups(case):
        entered = g.cause if "cause" in case.words else g.to.map({"a": 1, "b": 2, "dead": 3})
        target = entered.where(entered > 0).groupby(g.id).ffill().fillna(0).astype(int)
        origin = target.groupby(g.id).shift(fill_value=0)
        columns = [column.to_numpy() for column in (g.start, g.stop, origin, target)]

        def estimate(weights, columns=columns):
            return brute.state_probabilities(*columns, weights, 4, case.times)

        errors.append(brute.jackknife(estimate, g.w.to_numpy(), g.unit.to_numpy()))
    return np.array(errors)


def state_predictions(case):
    """The product of the exponentials of each transition's own increments of hazard."""
    fit, new = refit(sf.coxph, case), case.new.head(1)
    states, last = fit.states, case.times[-1]
    times = np.unique(case.used.stop[case.used.stop <= last])
    rates = np.zeros((len(times), len(states), len(states)))
    for (origin, target), count in fit.transitions.stack().items():
        if count and target in states:
            with warnings.catch_warnings(action="ignore"):
                table = fit.transition(origin, target).survfit(new).to_frame()
            total = np.append(0, table.cumhaz)[np.searchsorted(table.time, times, "right")]
            a, b = states.index(origin), states.index(target)
            rates[:, a, b] += np.diff(total, prepend=0)
            rates[:, a, a] -= np.diff(total, prepend=0)
    p = [np.eye(len(states))[0]]
    for rate in rates:
        p.append(p[-1] @ linalg.expm(rate))
    return np.array(p)[np.searchsorted(times, case.times, "right")]


class Parametric:
    """The residuals and the sandwich of a survreg case, from SciPy's distributions."""

    def __init__(self, case):
        self.fit, self.rows, self.dist = (
            refit(sf.survreg, case),
            rows_of(case),
            case.options["dist"],
        )
        rows, self.free = self.rows, self.fit.params.notna().to_numpy()
        self.logged = self.dist not in ("gaussian", "logistic", "extreme", "t")
        if "interval2" in case.words:
            ends = rows.lower, rows.upper
        else:
            other = rows.stop.where(rows.d > 0)
            ends = (other, rows.stop) if "left" in case.words else (rows.stop, other)
        lower, upper = (np.log(end) if self.logged else end for end in ends)
        self.ends = lower.fillna(-np.inf).to_numpy(), upper.fillna(np.inf).to_numpy()
        self.location = self.fit.predict(kind="lp").to_numpy()
        self.stratum = np.unique(rows.s, return_inverse=True)[1]
        self.log_scale = np.log(np.atleast_1d(self.fit.scale))[self.stratum]

    def loglik(self, location, log_scale):
        return brute.location_scale(self.dist, *self.ends, location, log_scale)

    def dfbeta(self):
        m, s, x = self.location, self.log_scale, np.asarray(self.fit.model.exog)
        h = 1e-5 * np.exp(s)
        by_location = (self.loglik(m + h, s) - self.loglik(m - h, s)) / (2 * h)
        by_scale = (self.loglik(m, s + 1e-5) - self.loglik(m, s - 1e-5)) / 2e-5
        scales = self.stratum[:, None] == np.arange(len(self.free) - x.shape[1])
        scores = np.column_stack([by_location[:, None] * x, by_scale[:, None] * scales])
        information = self.fit.model.information(self.fit.params)[np.ix_(self.free, self.free)]
        out = np.full(scores.shape, np.nan)
        out[:, self.free] = scores[:, self.free] @ np.linalg.inv(information)
        return out

    def sandwich(self):
        weighted = self.dfbeta() * self.rows.w.to_numpy()[:, None]
        totals = brute.cluster_totals(weighted, self.rows.unit.to_numpy())
        return totals.T @ totals

    def centres(self):
        """The location that suits each finite interval best; NaN for other rows."""
        out = np.full(len(self.rows), np.nan)
        for i, (a, b, s) in enumerate(zip(*self.ends, self.log_scale, strict=True)):
            if -np.inf < a < b < np.inf:
                out[i] = optimize.minimize_scalar(
                    lambda m, a=a, b=b, s=s: -brute.location_scale(self.dist, a, b, m, s),
                    bounds=(a, b),
                    options={"xatol": 1e-10},
                ).x
        return out

    def interval_residuals(self, kind):
        best, fitted = self.centres(), self.location
        if kind == "response":
            return np.exp(best) - np.exp(fitted) if self.logged else best - fitted
        gain = self.loglik(best, self.log_scale) - self.loglik(fitted, self.log_scale)
        return np.sign(best - fitted) * np.sqrt(2 * np.abs(gain))


def gain_over_the_null(case):
    kept = [term for term in ("strata(s)", "offset(o)") if term in case.formula]
    formula = case.formula.split("~")[0] + " + ".join(["~ 1", *kept])
    null = replace(case, formula=formula, data=case.used)
    big, small = (
        m.rows.w @ m.loglik(m.location, m.log_scale) for m in map(Parametric, (case, null))
    )
    return big - small


def first_crossings(c, side):
    """When one side's own limit of each curve first reaches each quantile's level."""
    limit = side.values[c.name.split()[1]]
    time, sizes = c.theirs.values["counts"][::4], c.theirs.values["sizes"].astype(int)
    curves = np.split(np.column_stack([time, limit]), np.cumsum(sizes)[:-1])
    return [np.append(t[v < 1 - p], np.nan)[0] for t, v in map(np.transpose, curves) for p in PROBS]
