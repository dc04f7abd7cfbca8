"""A small study with dependent censoring, and its weights written out for every time."""

import numpy as np
import pandas as pd

import survform as sf


def visits(n=120, seed=1, digits=None):
    """Up to three rows for each subject. A marker, measured at each, drives death and switching."""
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"id": np.arange(n).repeat(3), "start": np.tile([0.0, 1.0, 2.0], n)})
    by_subject = {
        "arm": rng.integers(2, size=n),
        "x": rng.normal(size=n),
        "site": np.arange(n) % 40,
    }
    rows = rows.assign(**{name: values.repeat(3) for name, values in by_subject.items()})
    rows["marker"] = rng.normal(size=len(rows)) + 0.5 * rows["x"]
    rates = np.exp(np.outer(rows["marker"], [0.6, 0.2, 0.8, 0])) * [0.25, 0.1, 0.3, 0.05]
    waits = rng.exponential(1 / rates)
    wait = waits.min(axis=1)
    if digits is not None:
        wait = np.ceil(wait * 10**digits) / 10**digits
    ending = np.where(wait <= 1, waits.argmin(axis=1), -1)
    rows["stop"] = (rows["start"] + np.minimum(wait, 1)).round(6)
    rows["cause"] = np.select([ending == 0, ending == 1], [1, 2])
    rows["death"] = 1 * (rows["cause"] > 0)
    rows["switched"] = 1 * (ending == 2)
    ended = pd.Series(1 * (ending >= 0))
    return rows[ended.groupby(rows["id"]).cumsum() == ended].reset_index(drop=True)


def written_out(rows, covariates="marker + x", stabilize=True, truncate=None, base=None):
    """The rows cut at every time, with the weight `w` of each piece from its definition."""
    times = np.unique(rows["stop"])
    rows = rows.assign(base=1.0 if base is None else rows[base], row=np.arange(len(rows)))
    pieces = rows.merge(pd.DataFrame({"t": times, "previous": np.append(0, times[:-1])}), "cross")
    pieces = pieces.query("start < t <= stop").sort_values(["id", "t"]).reset_index(drop=True)
    for name in ("cause", "death", "switched"):
        pieces[name] *= pieces["t"] == pieces["stop"]
    pieces = pieces.assign(start=np.maximum(pieces["previous"], pieces["start"]), stop=pieces["t"])
    pieces["switched"] *= pieces["t"] < times[-1]

    # Those who die at a time are not at risk of switching then.
    exposed = pieces[pieces["death"] == 0]
    fit = sf.coxph(
        f"Surv(start, stop, switched) ~ {covariates}", exposed, weights="base", robust=True
    )
    pieces["rate"] = np.exp(pieces[list(fit.params.index)] @ fit.params)
    hazard = dict.fromkeys(times, 0.0)
    staying = dict.fromkeys(times, 1.0)
    for time, at_risk in pieces[pieces["death"] == 0].groupby("t"):
        risk = at_risk["base"] * at_risk["rate"]
        left = at_risk["switched"] == 1
        if left.any():  # Efron's steps
            totals = risk.sum() - np.arange(left.sum()) / left.sum() * risk[left].sum()
            hazard[time] = (at_risk["base"][left].mean() / totals).sum()
            staying[time] = 1 - at_risk["base"][left].sum() / at_risk["base"].sum()
    met = pieces["rate"] * pieces["t"].map(hazard)
    weights = np.exp(met.groupby(pieces["id"]).cumsum() - met)
    if stabilize:
        weights *= pieces["t"].map(pd.Series(staying).cumprod().shift(fill_value=1.0))
    if truncate is not None:
        at_events = weights[pieces["t"].isin(rows["stop"][rows["death"] == 1])]
        weights = weights.clip(*np.quantile(at_events, [truncate, 1 - truncate]))
    return pieces.assign(w=weights * pieces["base"])
