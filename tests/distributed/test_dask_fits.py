import pickle

import numpy as np
import pandas as pd
import pytest

import survform as sf
from survform.distributed import cells
from tests.distributed.samples import both, partitioned, same_fits, same_frames, table
from tests.support import close

DATA = table()
COX = [
    ("Surv(stop, d) ~ x + g + year", {}),
    ("Surv(exact, d) ~ x * g + strata(s) + offset(z / 3)", {"weights": "w"}),
    ("Surv(month, d) ~ x + gappy + cluster(c)", {"weights": "k"}),
    ("Surv(month, d) ~ x + strata(z)", {"weights": "w", "ties": "breslow"}),
    ("Surv(start, stop, d) ~ x + g + strata(s, z)", {"robust": True}),
    ("Surv(`from`, exact, d) ~ x + z", {"id": "c", "subset": "year > 2001"}),
    ("Surv(pmin(start %/% 9, month), month, d, closed=TRUE) ~ x + z", {"weights": "w"}),
    ("Surv(stop, d) ~ x + strata(c)", {}),
    ("Surv(month, d) ~ 1", {}),
]


@pytest.mark.parametrize(("formula", "options"), COX)
def test_a_cox_fit_and_its_baseline_are_those_in_memory(formula, options):
    got, want = both("coxph", formula, DATA, **options)
    same_fits(got, want)
    close(got.rsquared, want.rsquared, 1e-8)
    new = DATA.dropna().iloc[:5]
    same_frames(got.get_prediction(new, "lp"), want.get_prediction(new, "lp"))
    same_frames(got.basehaz(), want.basehaz())
    got.model.robust = want.model.robust = False  # silences the note on a robust fit's curves
    for method in ("breslow", "efron", "kalbfleisch-prentice"):
        same_frames(*(fit.survfit(new, method).to_frame() for fit in (got, want)))


def test_a_tie_is_shared_between_shards():
    fit = sf.coxph("Surv(month, d) ~ x", partitioned(DATA))
    assert fit.model._partitioned.cells.counts.max() > 1


def test_risks_of_very_different_sizes_are_carried_across_many_shards(monkeypatch):
    monkeypatch.setattr(cells, "PER_CELL", 8)
    data = DATA.assign(lift=np.where(DATA["s"] == 2, 900.0, 0) + 60 * (DATA["start"] > 10))
    formula = "Surv(start, stop, d) ~ x + offset(lift) + strata(s)"
    got = sf.coxph(formula, partitioned(data, np.arange(1, 20) / 20), robust=True)
    same_fits(got, sf.coxph(formula, data, robust=True))


SURVREG = [
    ("Surv(exact, d) ~ x + g + strata(z) + cluster(c)", {"weights": "w"}),
    ("Surv(start, stop, d) ~ 0 + x + offset(z)", {"dist": "lognormal", "robust": True}),
    ("Surv(start, ifelse(d == 1, stop, NA), type='interval2') ~ x", {"ancillary": "~ z"}),
    ("Surv(exact, d) ~ x", {"dist": "spline", "weights": "k"}),
    ("Surv(exact, d) ~ x", {"dist": "piecewise", "breaks": [5, 20]}),
    ("Surv(exact, d) ~ x", {"dist": "exponential", "length_biased": True}),
]


@pytest.mark.parametrize(("formula", "options"), SURVREG)
def test_a_parametric_fit_is_the_one_in_memory(formula, options):
    got, want = both("survreg", formula, DATA, **options)
    same_fits(got, want)
    assert str(got) == str(want)
    same_frames(*(fit.survfit(DATA[:2]).to_frame() for fit in (got, want)))


def test_survreg_starts_from_the_same_sample():
    got, want = both("survreg", "Surv(exact, d) ~ x + g", table(45_000))
    same_fits(got, want)
    close(got.model._starting_values, want.model._starting_values, 1e-10)


@pytest.mark.parametrize("verb", ["coxph", "survreg"])
def test_models_are_compared_as_in_memory(verb):
    fits = both(verb, "Surv(stop, d) ~ x + g + strata(z)", DATA)
    smaller = [fit.update(". ~ . - g") for fit in fits]
    same_fits(*smaller)
    same_frames(*(fit.drop1() for fit in fits))
    same_frames(*(sf.anova(fit, test="score") for fit in fits))
    same_frames(*(sf.anova(a, b, test="wald") for a, b in zip(smaller, fits, strict=True)))
    with pytest.raises(sf.FormulaError, match="not nested"):
        sf.anova(smaller[0].update(". ~ . + year"), fits[0])
    with pytest.raises(sf.DataError, match="different responses"):
        sf.anova(smaller[0].update("Surv(exact, d) ~ ."), fits[0])
    with pytest.raises(sf.DataError, match="cannot be matched"):
        sf.anova(smaller[1], fits[0])


@pytest.mark.parametrize("verb", ["coxph", "survreg"])
def test_a_fit_on_a_cluster_is_the_one_in_memory_and_can_be_saved(verb, cluster, tmp_path):
    formula = "Surv(start, stop, d) ~ x + g + strata(z) + cluster(c)"
    got, want = both(verb, formula, DATA, weights="w")
    same_fits(got, want)
    got.save(tmp_path / "fit")
    for copy in (sf.load(tmp_path / "fit"), pickle.loads(pickle.dumps(got))):
        assert str(copy) == str(got) and type(copy.model) is type(want.model)
        same_frames(*(fit.predict(DATA[:3], "survival", [5, 20]) for fit in (copy, want)))
    for refused in (copy.residuals, copy.predict, copy.update, lambda: sf.concordance(got)):
        with pytest.raises(sf.StorageError, match="Dask"):
            refused()


def test_aliased_and_diverging_columns_are_warned_of():
    data = DATA.assign(twice=2 * DATA["x"], flat=0.1)
    with pytest.warns(sf.SurvformWarning, match="cannot be estimated"):
        same_fits(*both("coxph", "Surv(month, d) ~ x + twice + flat + z + strata(z)", data))
    data = pd.DataFrame({"t": np.arange(1, 41), "x": np.arange(40) < 20})
    with pytest.warns(sf.ConvergenceWarning, match="infinite"):
        assert not sf.coxph("Surv(t) ~ x", partitioned(data, [0.4])).converged
