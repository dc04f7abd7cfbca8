"""What only large fits do gives the answers of what small ones do."""

import inspect
from functools import partial

import numpy as np
import pytest

import survform as sf
from survform.formula.design import Design
from survform.models.cox import model
from survform.models.cox.likelihood import head_start
from survform.numerics import dominance, parallel
from survform.risksets import RiskSets, pairs
from tests.benchmarks import scaling
from tests.benchmarks.data import peak_bytes, sample
from tests.support import close

DATA, TERMS = sample(8000, 4, tied=True)
ROW = np.arange(len(DATA))
DATA = DATA.assign(start=DATA.t * (ROW % 3) / 4, matched=ROW // 8, w=1 + ROW % 4, year=DATA.x0 + 90)


@pytest.fixture
def starts(monkeypatch):
    """Count these rows as many, and note whether each fit has a head start."""
    had_one = []
    real = model.head_start

    def noting(*args):
        start = real(*args)
        had_one.append(start is not None)
        return start

    for module in (parallel, head_start):
        monkeypatch.setattr(module, "LARGE", 10_000)
    monkeypatch.setattr(model, "head_start", noting)
    return had_one


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (f"Surv(t, d) ~ {TERMS}", {}),
        ("Surv(start, t, d) ~ year + x1 + x2 + x3 + offset(arm)", {"weights": "w / 3"}),
        (f"Surv(t, d) ~ {TERMS} + strata(matched)", {"cluster": "matched"}),
    ],
)
def test_a_head_start_and_blocks_of_columns_change_nothing(formula, options, starts, monkeypatch):
    fit = sf.coxph(formula, DATA, **options)
    influence = fit.influence()
    for module in (parallel, head_start):
        monkeypatch.setattr(module, "LARGE", 10**9)
    plain = sf.coxph(formula, DATA, **options)
    assert starts == [True, False]
    close(fit.summary_frame(), plain.summary_frame())
    close(influence, plain.influence(), atol=1e-10)
    close([fit.llf, fit.llnull], [plain.llf, plain.llnull])
    close(fit.score_test().statistic, plain.score_test().statistic)


@pytest.mark.parametrize(
    ("term", "note"), [("I(x0 + x1)", "be estimated"), ("I(1 - d)", "infinite")]
)
def test_a_large_fit_still_warns(term, note, starts):
    with pytest.warns(sf.SurvformWarning) as given:
        sf.coxph(f"Surv(t, d) ~ {TERMS} + {term}", DATA)
    assert starts == [False] and any(note in str(w.message) for w in given)


@pytest.mark.parametrize("weighted", [False, True])
def test_pairs_counted_in_blocks_are_those_of_brute_force(weighted, monkeypatch):
    monkeypatch.setattr(dominance, "_CACHED_BYTES", 512)
    t, d, start, risk, w = DATA[["t", "d", "start", "x0", "w"]][:300].round(1).to_numpy().T
    w = w if weighted else np.ones(300)
    counts = pairs.count_pairs(RiskSets(t, d > 0, start), risk, w)
    after = (t > t[:, None]) | ((t == t[:, None]) & (d == 0))
    weight = np.outer(d * w, w) * after * (start < t[:, None])
    close(counts.concordant, weight[risk < risk[:, None]].sum())
    close(counts.tied_risk, weight[risk == risk[:, None]].sum())
    close(counts.discordant, weight[risk > risk[:, None]].sum())


def test_the_benchmark_of_growth_has_every_public_function():
    names = {word for jobs in scaling.JOBS.values() for job in jobs for word in job.split(",")}
    verbs = {name for name in sf.__all__ if inspect.isfunction(getattr(sf, name))}
    assert verbs - names == {"load", "statefig"}  # one is in "save and load", and one has no rows


WIDE, WIDE_TERMS = sample(30_000, 11)
WIDE = WIDE.assign(start=WIDE.t * (WIDE.index % 3) / 4, family=WIDE.index // 4)
ROBUST = {
    "rows": lambda: sf.coxph(f"Surv(t, d) ~ {WIDE_TERMS}", WIDE, robust=True),
    "start-stop": lambda: sf.coxph(f"Surv(start, t, d) ~ {WIDE_TERMS}", WIDE, cluster="family"),
    "survey": lambda: sf.coxph(
        f"Surv(t, d) ~ {WIDE_TERMS}", WIDE, weights=sf.Survey("1 + cause", strata="arm")
    ),
    "propensity": lambda: sf.coxph(
        f"Surv(t, d) ~ {WIDE_TERMS}", WIDE, weights=sf.Propensity("arm ~ x0")
    ),
    "Fine-Gray": lambda: sf.crr(f"Surv(t, cause) ~ {WIDE_TERMS}", WIDE),
}


@pytest.mark.parametrize("job", ROBUST)
def test_a_robust_variance_is_the_same_a_column_at_a_time(job, monkeypatch):
    whole = ROBUST[job]()
    monkeypatch.setattr(parallel, "LARGE", 10_000)
    close(ROBUST[job]().cov_params(), whole.cov_params(), 1e-8, 1e-14)


@pytest.mark.parametrize("strata", [1, 5])
def test_streams_of_late_entry_lose_no_digits(strata, monkeypatch):
    """The rows that enter last outweigh the others by far, so subtraction would leave nothing."""
    rng, n = np.random.default_rng(0), 3000
    start = rng.uniform(size=n)
    stop, group = start + rng.uniform(0.01, 0.2, n), np.arange(n) % strata
    weights, x = np.exp(60 * start), rng.uniform(1, 2, (n, 300))
    sets = RiskSets(stop, np.ones(n, bool), start, group)
    monkeypatch.setattr(parallel, "LARGE", 10_000)
    got = np.full((len(sets), 300), np.nan)
    for stream in sets.at_risk_streams(weights, x):
        for slots, sums in stream:
            got[slots] = sums
    time = sets.time[:, None]
    at_risk = (start < time) & (time <= stop) & (group == sets.strata.ids[:, None])
    close(got, at_risk * weights @ x, 1e-10)


@pytest.mark.parametrize("step", ["fit", "fit_regularized", "from_formula"])
def test_a_model_that_runs_out_of_memory_says_so(step, monkeypatch):
    def exhausted(*args, **options):
        raise MemoryError("Unable to allocate 9 GiB for an array with shape (9,)")

    formula = f"Surv(t, d) ~ {TERMS}"
    built = sf.CoxPH.from_formula(formula, DATA)
    monkeypatch.setattr(RiskSets, "of", exhausted)
    monkeypatch.setattr(Design, "matrix", exhausted)
    arguments = {"fit": (), "fit_regularized": (0.1,), "from_formula": (formula, DATA)}
    with pytest.raises(sf.DataError, match=r"out of memory \(Unable to allocate 9 GiB\)"):
        getattr(built, step)(*arguments[step])


@pytest.mark.parametrize("left", ["Surv(t, d)", "Surv(start, t, d)", "Surv(t, cause)"])
def test_a_robust_fit_stays_within_three_designs(left):
    data, terms = sample(150_000, 20)
    data = data.assign(start=data.t * (data.index % 3) / 4, family=data.index // 2)
    fit = partial(sf.crr if "cause" in left else sf.coxph, f"{left} ~ {terms}", cluster="family")
    fit(data[:500])  # for the imports
    assert peak_bytes(lambda: fit(data)) < 3 * 8 * 20 * len(data)


@pytest.mark.parametrize("terms", ["x1 + year", "x0 + x1 + offset(30 + x2) + strata(arm)"])
def test_summing_tied_events_with_their_risk_sets_changes_nothing(terms, monkeypatch):
    data = DATA.assign(t=np.ceil(DATA.t / 60))
    answers = []
    for rows_per_slot in (0, np.inf):
        monkeypatch.setattr("survform.risksets.sets._CROWDED", rows_per_slot)
        fit = sf.coxph(f"Surv(t, d) ~ {terms}", data, weights="w", robust=True)
        assert fit.model._engine._crowded == (rows_per_slot == 0)
        answers.append([fit.params, fit.bse, fit.llf, fit.residuals("martingale")])
        answers[-1] += [fit.score_test().statistic, fit.concordance().std_err]
    for together, apart in zip(*answers, strict=True):
        close(together, apart, 1e-9, 1e-12)
