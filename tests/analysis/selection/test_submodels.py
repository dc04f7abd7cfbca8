"""Selection on one engine's columns, against fitting every candidate from its formula."""

import numpy as np
import pandas as pd
import pytest

import survform as sf
from survform.analysis.selection.search import TermSearch
from tests.support import close

VETERAN = sf.datasets.load("veteran").assign(k=lambda data: 1 + data.index % 3)
Y = "Surv(time, status) ~ "
TERMS = "trt + celltype + karno + diagtime + age + prior"


@pytest.fixture
def by_formulas(monkeypatch):
    """Calling it turns the submodels off."""
    return lambda: monkeypatch.setattr(TermSearch, "_largest", None)


@pytest.mark.parametrize(
    ("terms", "options", "scope"),
    [
        (TERMS, {}, None),
        (TERMS, {"ties": "breslow", "weights": "k"}, None),
        ("karno * celltype + trt * age + offset(prior / 50)", {}, None),
        ("ns(age, 3) + karno + diagtime + strata(celltype)", {}, None),
        ("1", {}, f"~ {TERMS}"),
        ("age", {}, f"~ {TERMS} + karno:celltype"),
        ("karno + trt + prior", {}, "~ .^2"),
        ("karno:celltype + age", {}, "~ . + karno + celltype"),
    ],
)
def test_step_takes_the_steps_of_separate_fits(terms, options, scope, by_formulas):
    fit = sf.coxph(Y + terms, VETERAN, **options)
    quick = sf.step(fit, scope).history
    by_formulas()
    pd.testing.assert_frame_equal(quick, sf.step(fit, scope).history, rtol=1e-7)


@pytest.mark.parametrize("keys", [slice(None), slice(3), slice(3, None)])
def test_no_neighbour_has_a_criterion_below_its_bound(keys):
    search = TermSearch(sf.coxph(Y + TERMS, VETERAN))
    present = search.start[keys]
    search.score(present)
    models = [model for _, model in search._neighbours(present, True, search.start)]
    floors = search._floors(present, models, 2)
    assert np.isfinite(floors).any()
    assert (np.array(floors) <= [search.refit(model).aic for model in models]).all()


@pytest.mark.parametrize("terms", [TERMS, "age + prior", "karno + age + strata(celltype)"])
@pytest.mark.parametrize("options", [{"n_boot": 3}, {"method": "cv", "folds": 2}])
def test_validate_with_step_equals_whole_refits(terms, options, by_formulas):
    fit = sf.coxph(Y + terms, VETERAN)
    quick = sf.validate(fit, select=sf.step, seed=1, **options).to_frame()
    by_formulas()
    close(quick, sf.validate(fit, select=sf.step, seed=1, **options).to_frame(), atol=1e-6)
