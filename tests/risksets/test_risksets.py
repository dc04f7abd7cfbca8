"""Sums over risk sets, against the matrix of who is at risk when, written out in full."""

import numpy as np
import pytest

import survform as sf
from survform.numerics import parallel
from survform.numerics.segments import Segments
from survform.risksets import RiskSets
from survform.risksets.pairs import count_pairs
from survform.risksets.sets import distinct_times
from tests.support import close, messy_sample, numerical_jacobian


def build(seed, late, closed):
    """A sample, its risk sets, and the (slots, rows) matrix Y of the at-risk rule."""
    data = messy_sample(80, seed)
    start, stop, event, cluster = (data[k].to_numpy() for k in ("start", "stop", "d", "c"))
    strata = cluster % (1, 3, 20)[seed]  # one stratum, a few, and many small ones
    sets = RiskSets(stop, event == 1, start if late else None, strata, closed=closed)
    t = sets.time[:, None]
    at_risk = (t <= stop) & (sets.strata.ids[:, None] == strata)
    if late:
        at_risk &= (start <= t) if closed else (start < t)
    return data, sets, at_risk


LATE_AND_CLOSED = [(False, False), (True, False), (True, True)]
CASES = [(seed, late, closed) for seed in range(3) for late, closed in LATE_AND_CLOSED]


@pytest.mark.parametrize("case", CASES)
def test_sums_keep_their_digits_over_any_range(case):
    data, sets, at_risk = build(*case)
    rng = np.random.default_rng(1)
    weights = np.exp(rng.uniform(-60, 60, len(data)))  # any subtraction would lose the small ones
    x = rng.random((len(data), 2))
    close(sets.at_risk(weights), at_risk @ weights, 1e-10, 0)
    close(sets.at_risk(weights, x), at_risk @ (weights[:, None] * x), 1e-9, 0)
    increments = np.exp(rng.uniform(-60, 60, len(sets)))
    close(sets.accumulate(increments), increments @ at_risk, 1e-10, 0)


@pytest.mark.parametrize("case", CASES)
def test_the_c_index_and_its_influence_are_those_of_all_pairs_enumerated(case):
    data, sets, at_risk = build(*case)
    risk, stop, event = data.x.round(1).to_numpy(), data.stop.to_numpy(), data.d.to_numpy() == 1
    rows = sets.event_rows
    by_slot = 1 + np.arange(len(sets)) % 3
    # (events, rows): those at risk at each event, without those that fail at the same time.
    pairs = at_risk[sets.event_slots] & ~(event & (stop == stop[rows, None]))
    pairs = pairs * by_slot[sets.event_slots, None]

    def estimate(w):
        agree = (np.sign(risk[rows, None] - risk) + 1) / 2
        return w[rows] @ (pairs * agree) @ w / (w[rows] @ pairs @ w)

    w = data.w.to_numpy()
    counts = count_pairs(sets, risk, w, by_slot)
    close(counts.estimate, estimate(w))
    close(counts.influence, w * numerical_jacobian(estimate, w), 1e-5, 1e-9)


def test_sums_and_searches_in_segments_are_numpys_in_each_piece():
    rng = np.random.default_rng(0)
    segments = Segments.from_sizes(np.append(rng.integers(0, 6, 30), 40000))
    values = rng.random((segments.bounds[-1], 2))
    pieces = np.split(values, segments.bounds[1:-1])
    close(segments.cumsum(values), np.concatenate([p.cumsum(0) for p in pieces]))
    close(segments.cumsum(values, True), np.concatenate([p[::-1].cumsum(0)[::-1] for p in pieces]))
    keys = segments.cumsum(values[:, 0])
    places = segments.search(keys, np.arange(31), np.array(1.0)) - segments.starts
    assert places.tolist() == [(p[:, 0].cumsum() <= 1).sum() for p in pieces]


@pytest.mark.parametrize("kind", ["distinct", "close", "tied", "whole", "days"])
def test_large_arrays_are_numbered_as_numpy_would(kind):
    rng = np.random.default_rng(0)
    normal, strata = rng.normal(size=90_000), rng.integers(0, 70_000, 90_000)
    time = {"distinct": normal, "close": 1 + normal * 1e-11, "tied": normal.round(1)}
    time = (time | {"whole": strata[::-1], "days": (50 * normal).round()})[kind]
    strata = strata % 7 * 2 if kind == "days" else strata
    assert (distinct_times(time)[0] == np.unique(time, return_inverse=True)[1]).all()
    # Complex numbers sort by their real part, then their imaginary part.
    pairs = np.unique(strata + 1j * time, return_inverse=True)[1]
    assert (distinct_times(time, strata)[0] == pairs).all()


@pytest.mark.parametrize(("strata", "digits"), [(1, 9), (3, 4), (5000, 9), (2, 1)])
def test_threads_and_blocks_change_no_fit(strata, digits, monkeypatch):
    rng = np.random.default_rng(1)
    x, s = rng.normal(size=(40_000, 6)), rng.integers(0, strata, 40_000)
    y = sf.Surv(rng.exponential(np.exp(x[:, 0] / 2)).round(digits), rng.random(40_000) < 0.8)
    whole = sf.CoxPH(y, x, strata=s).fit()
    fits = []
    monkeypatch.setattr(parallel, "LARGE", 1000)
    for count in (1, 3):
        monkeypatch.setattr(parallel, "thread_count", lambda count=count: count)
        fits.append(sf.CoxPH(y, x, strata=s).fit().cov_params())
    close(fits[0], whole.cov_params(), 1e-9, 1e-16)
    assert fits[0].equals(fits[1])
    years = sf.CoxPH(y, x + [0, 500, 0, -40, 0, 0], strata=s).fit()
    assert "x" not in vars(years.model._engine)  # no centred copy was made
    close(years.summary_frame(), whole.summary_frame(), 1e-7)
    close(years.residuals("score"), whole.residuals("score"), 1e-6, 1e-8)
