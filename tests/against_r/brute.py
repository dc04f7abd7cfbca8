"""Estimators computed straight from their definitions, one time and one row after another."""

from dataclasses import dataclass

import numpy as np
from scipy import special, stats


@dataclass
class Step:
    """A term of the partial likelihood. `share` is each row's part of the risk at risk."""

    stratum: object
    time: float
    events: np.ndarray
    log_total: float
    share: np.ndarray
    mean: np.ndarray


class Cox:
    """The partial likelihood at `beta`. `rows` has start, stop, d, s (stratum), w and o."""

    def __init__(self, rows, x, beta, efron=True):
        start, stop, d, s, w, o = (rows[k].to_numpy() for k in ("start", "stop", *"dswo"))
        self.x, self.beta, self.eta, self.steps = x, beta, x @ beta + o, []
        for stratum, time in sorted(set(zip(s[d > 0], stop[d > 0], strict=True))):
            at_risk = (s == stratum) & (start < time) & (time <= stop)
            failing = at_risk & (stop == time) & (d > 0)
            count = failing.sum() if efron else 1
            for j in range(count):
                with np.errstate(divide="ignore"):
                    log_risk = self.eta + np.log(w * at_risk * (1 - failing * j / count))
                total = special.logsumexp(log_risk)
                share = np.exp(log_risk - total)
                self.steps.append(Step(stratum, time, w * failing / count, total, share, share @ x))
        self.loglik = sum(t.events @ (self.eta - t.log_total) for t in self.steps)
        self.expected = sum(t.events.sum() * t.share for t in self.steps) / w
        self.scores = sum(
            (t.events - t.events.sum() * t.share)[:, None] * (x - t.mean) for t in self.steps
        )
        self.information = sum(
            t.events.sum() * ((x - t.mean).T * t.share) @ (x - t.mean) for t in self.steps
        )

    def cumhaz(self, x, offset, stratum, start, stop, cov):
        """The hazard that a subject meets in (start, stop], and its standard error."""
        hazard, variance, slope = 0.0, 0.0, np.zeros(len(x))
        for t in self.steps:
            if t.stratum == stratum and start < t.time <= stop:
                jump = t.events.sum() * np.exp(x @ self.beta + offset - t.log_total)
                hazard, variance = hazard + jump, variance + jump**2 / t.events.sum()
                slope += jump * (x - t.mean)
        return hazard, np.sqrt(variance + slope @ cov @ slope)


def cluster_totals(values, clusters):
    return np.array([values[clusters == c].sum(axis=0) for c in np.unique(clusters)])


def jackknife(estimate, weights, clusters):
    """The infinitesimal jackknife's errors of ``estimate(weights)``, by complex steps."""
    moved = [weights * (1 + 1e-20j * (clusters == c)) for c in np.unique(clusters)]
    return np.sqrt(sum((np.imag(estimate(w)) * 1e20) ** 2 for w in moved))


def state_probabilities(start, stop, origin, target, weights, size, times):
    """(times, size) by Aalen and Johansen, from state 0. A censored row's target is its origin."""
    p, out = np.eye(size, dtype=weights.dtype)[0], np.zeros((len(times), size), weights.dtype)
    out[:] = p
    for time in np.unique(stop[(origin != target) & (stop <= times[-1])]):
        at_risk, after = (start < time) & (time <= stop), p.copy()
        for i in np.flatnonzero((stop == time) & (origin != target)):
            flow = p[origin[i]] * weights[i] / weights[at_risk & (origin == origin[i])].sum()
            after[origin[i]] -= flow
            after[target[i]] += flow
        out[times >= time] = p = after
    return out


def restricted_mean(rows, weights, tau, origin, exponential):
    """The area under a survival curve, and its error if the hazard's jumps are independent."""
    start, stop, d = (rows[name].to_numpy() for name in ("start", "stop", "d"))
    times = np.unique(stop[(d > 0) & (stop <= tau) & (stop >= origin)])
    at_risk = ((start < times[:, None]) & (times[:, None] <= stop)) @ weights
    jumps = ((stop == times[:, None]) & (d > 0)) @ weights / at_risk
    survival = np.cumprod(np.exp(-jumps) if exponential else 1 - jumps)
    later = np.cumsum((survival * np.diff(np.append(times, tau)))[::-1])[::-1]
    area = np.append(times, tau)[0] + later[:1].sum()
    left = 1 if exponential else np.where(survival == 0, 1, 1 - jumps)
    return area, np.sqrt((later**2 * jumps / at_risk / left).sum())


def pairs(rows, risk):
    """Harrell's C, with scores that differ only by rounding error tied."""
    start, stop, d, s, w = (rows[name].to_numpy()[None] for name in ("start", "stop", *"dsw"))
    outlives = (stop > stop.T) | ((stop == stop.T) & (d == 0))
    weight = w * w.T * ((d.T > 0) & outlives & (start < stop.T) & (s == s.T))
    gap = (risk[:, None] - risk).round(11)
    return (weight * (1 + np.sign(gap))).sum() / weight.sum() / 2


LAWS = dict.fromkeys(["weibull", "exponential", "rayleigh", "extreme"], stats.gumbel_l)
LAWS |= dict.fromkeys(["lognormal", "gaussian"], stats.norm) | {"t": stats.t(4)}
LAWS |= dict.fromkeys(["loglogistic", "logistic"], stats.logistic)


def location_scale(dist, lower, upper, location, log_scale):
    """Each row's log likelihood, up to a constant, for ends on the scale of the location."""
    law, (a, b) = LAWS[dist], (np.array([lower, upper]) - location) / np.exp(log_scale)
    with np.errstate(all="ignore"):
        mass = np.where(a > 0, law.sf(a) - law.sf(b), law.cdf(b) - law.cdf(a))
        return np.where(lower == upper, law.logpdf(a) - log_scale, np.log(mass))
